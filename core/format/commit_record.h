#pragma once

#include <optional>
#include <string>
#include <vector>

#include "core/base/units.h"

// A commit as a log keeps it. Decoding throws an Error with Cause::damage if something is malformed.
namespace slade::format {

struct LoggedBlock {
  Extent place;
  std::string contents;

  bool operator==(const LoggedBlock&) const = default;
};

// Where a record lies. A log starts again with each generation.
struct LogPosition {
  std::uint64_t generation = 0;
  std::uint64_t offset = 0;

  bool operator==(const LogPosition&) const = default;
};

struct CommitRecord {
  static constexpr std::size_t header_bytes = 32;

  std::string batch;                  // as RocksDB encodes it
  std::vector<LoggedBlock> blocks{};  // that may not be durable on their devices

  bool operator==(const CommitRecord&) const = default;
};

std::string encode(LogPosition position);
LogPosition decode_log_position(std::string_view bytes);

std::string encode_commit(LogPosition position, std::string_view batch,
                          const std::vector<LoggedBlock>& blocks = {});
// The length of the record that starts `bytes`, if they start with the header of one for that position.
std::optional<std::uint64_t> commit_length(LogPosition position, std::string_view bytes);
// Nothing if it is cut short or torn, or is not for that position.
std::optional<CommitRecord> decode_commit(LogPosition position, std::string_view bytes);

}  // namespace slade::format
