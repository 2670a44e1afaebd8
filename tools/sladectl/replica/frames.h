#pragma once

#include <functional>

#include "tools/sladectl/replica/byte_input.h"

// The messages of a stream, and of a conversation between two sladectls. Each has a checksum that covers all
// before it too, so none can be lost, repeated or moved unnoticed.
namespace slade::ctl {

enum class FrameType : char {
  shipment = 'H',
  changes = 'O',     // a ChangeBatch
  data = 'D',        // blocks, as the next piece of one zstd stream
  plain_data = 'P',  // blocks that do not compress, as they are
  end = 'Z',
  // Only in conversations.
  request = 'Q',  // these three are JSON
  answer = 'A',
  failure = 'E',
  wanted = 'W',  // a choice of blocks, or their fingerprints
  busy = 'B',    // says only that its sender is alive
};

struct Frame {
  [[nodiscard]] bool has_blocks() const { return type == FrameType::data || type == FrameType::plain_data; }

  FrameType type{};
  std::string payload;
};

class FrameWriter {
 public:
  using Write = std::function<void(std::string_view bytes)>;

  explicit FrameWriter(Write write) : write_(std::move(write)) {}

  void write(FrameType type, std::string_view payload = {});

 private:
  Write write_;
  std::uint64_t chain_ = 0;
};

class FrameReader {
 public:
  explicit FrameReader(ByteInput& input) : input_(input) {}

  Frame read();
  // The payload of the next, which must be of that type.
  std::string read(FrameType type);

 private:
  ByteInput& input_;
  std::uint64_t chain_ = 0;
};

}  // namespace slade::ctl
