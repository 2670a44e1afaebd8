#pragma once

#include <array>
#include <optional>
#include <string>
#include <vector>

#include "core/io/file_descriptor.h"
#include "core/io/text_decoder.h"

namespace slade::ctl {

// Stands for a block's contents: a digest of the hash that the trace gives.
using TraceHash = std::array<std::uint64_t, 2>;

// One line of an FIU trace: `nanoseconds pid process sector sectors R|W major minor hash`.
struct TraceRecord {
  std::uint64_t time_ns = 0;
  std::uint64_t sector = 0;
  std::uint64_t sectors = 0;
  std::uint64_t device = 0;
  bool is_write = false;
  TraceHash hash{};
};

// Lines that follow each other closely, in time and on one disk, put together again.
struct TraceRequest {
  std::uint64_t time_ns = 0;
  std::uint64_t first_block = 0;
  bool is_write = false;
  std::vector<TraceHash> hashes;  // one for each line
};

// Reads a trace a piece at a time. It passes over blank lines, comments and a header line.
class TraceReader {
 public:
  // "-" is standard input.
  explicit TraceReader(const std::string& path);

  // Nothing at the end. A broken line throws an Error that names the file and the line.
  std::optional<TraceRequest> next_request();

  [[nodiscard]] std::uint64_t bytes_read() const { return bytes_read_; }
  // Nothing if it is not a regular file.
  [[nodiscard]] std::optional<std::uint64_t> size_bytes() const;

 private:
  bool read_more();
  std::optional<std::string_view> next_line();
  std::optional<TraceRecord> next_record();

  std::string name_;
  FileDescriptor file_;
  TextDecoder decoder_;
  std::string text_;
  std::size_t position_ = 0;
  std::uint64_t bytes_read_ = 0;
  std::uint64_t line_number_ = 0;
  bool may_have_header_ = true;
  std::optional<TraceRecord> ahead_;
};

}  // namespace slade::ctl
