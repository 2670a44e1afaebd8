#include "tools/sladectl/replica/frames.h"

#include "core/base/bytes.h"
#include "core/format/records.h"

namespace slade::ctl {
namespace {

constexpr std::size_t frame_header_bytes = 5;
constexpr std::size_t most_frame_bytes = 2 * mib;

std::uint64_t next_link(std::uint64_t chain, std::string_view header, std::string_view payload) {
  ByteWriter link;
  link.fixed(chain).bytes(header).fixed(format::checksum(std::as_bytes(std::span(payload))));
  return format::checksum(std::as_bytes(std::span(link.view())));
}

}  // namespace

void FrameWriter::write(FrameType type, std::string_view payload) {
  ByteWriter header;
  header.fixed(static_cast<std::uint8_t>(type)).fixed(static_cast<std::uint32_t>(payload.size()));
  chain_ = next_link(chain_, header.view(), payload);
  if (payload.size() <= 4 * block_bytes) return write_(header.bytes(payload).fixed(chain_).view());
  write_(header.view());
  write_(payload);
  write_(ByteWriter().fixed(chain_).view());
}

Frame FrameReader::read() {
  const std::string header = input_.read(frame_header_bytes);
  ByteReader fields(header, "a frame");
  const auto type = static_cast<FrameType>(fields.fixed<std::uint8_t>());
  const auto length = fields.fixed<std::uint32_t>();
  if (length > most_frame_bytes) throw input_.damage("a frame is too long");
  Frame frame{type, input_.read(length)};
  chain_ = next_link(chain_, header, frame.payload);
  if (input_.read(sizeof chain_) != ByteWriter().fixed(chain_).view())
    throw input_.damage("a checksum does not match");
  return frame;
}

std::string FrameReader::read(FrameType type) {
  Frame frame = read();
  if (frame.type != type) throw input_.damage("a frame is out of place");
  return std::move(frame.payload);
}

}  // namespace slade::ctl
