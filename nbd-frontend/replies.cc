#include "nbd-frontend/replies.h"

#include "core/base/bytes.h"
#include "core/base/text.h"

namespace slade::nbd {
namespace {

std::uint32_t wire_error(int code) {
  if (is_lack_of_space(code)) return 28;
  switch (code) {
    case EROFS:
    case EPERM: return 1;
    case EINVAL: return 22;
    case EOVERFLOW: return 75;
    case ESHUTDOWN: return 108;
    default: return 5;
  }
}

std::string simple_reply(const Request& request, std::uint32_t error) {
  return ByteWriter().fixed(simple_reply_magic).fixed(error).fixed(request.cookie).take();
}

ByteWriter chunk(const Request& request, Chunk type, std::size_t payload_bytes, bool is_last) {
  ByteWriter writer;
  writer.fixed(structured_reply_magic).fixed(is_last ? chunk_flag_done : std::uint16_t{0}).fixed(raw(type));
  writer.fixed(request.cookie).fixed(static_cast<std::uint32_t>(payload_bytes));
  return writer;
}

}  // namespace

std::string success_reply(const Request& request, Agreement agreement) {
  if (agreement.structured_replies && request.command == Command::read) {
    return chunk(request, Chunk::none, 0, true).take();
  }
  return simple_reply(request, 0);
}

std::string error_reply(const Request& request, Agreement agreement, const Error& error) {
  if (!agreement.structured_replies) return simple_reply(request, wire_error(error.code()));
  const std::string message = clipped(error.what(), most_message_bytes);
  ByteWriter writer = chunk(request, Chunk::error, 6 + message.size(), true);
  return writer.fixed(wire_error(error.code()))
      .fixed(static_cast<std::uint16_t>(message.size()))
      .bytes(message)
      .take();
}

std::string simple_read_header(const Request& request) {
  return simple_reply(request, 0);
}

std::string data_chunk_header(const Request& request, std::uint64_t offset, std::uint32_t length,
                              bool is_last) {
  return chunk(request, Chunk::data, std::size_t{8} + length, is_last).fixed(offset).take();
}

std::string hole_chunk(const Request& request, std::uint64_t offset, std::uint32_t length, bool is_last) {
  return chunk(request, Chunk::hole, 12, is_last).fixed(offset).fixed(length).take();
}

std::string block_status_chunk(const Request& request, std::optional<std::size_t> base,
                               std::span<const Disk::Run> runs, bool is_last) {
  ByteWriter writer = chunk(request, Chunk::block_status, 4 + 8 * runs.size(), is_last);
  writer.fixed(static_cast<std::uint32_t>(allocation_context_id + (base ? 1 + *base : 0)));
  const std::uint32_t if_different = base ? state_dirty : 0;
  const std::uint32_t if_same = base ? 0 : state_hole_and_zero;
  for (const Disk::Run& run : runs) {
    writer.fixed(static_cast<std::uint32_t>(run.length)).fixed(run.differs ? if_different : if_same);
  }
  return writer.take();
}

}  // namespace slade::nbd
