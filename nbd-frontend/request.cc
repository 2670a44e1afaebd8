#include "nbd-frontend/request.h"

#include "core/base/bytes.h"

namespace slade::nbd {
namespace {

std::uint16_t allowed_flags(Command command, Agreement agreement) {
  using namespace command_flag;
  switch (command) {
    case Command::read: return agreement.structured_replies ? fua | dont_fragment : fua;
    case Command::write_zeroes: return fua | no_hole | fast_zero;
    case Command::block_status: return fua | request_one;
    default: return fua;
  }
}

}  // namespace

std::optional<Request> parse_request(std::string_view bytes) {
  ByteReader reader(bytes, "a request");
  if (bytes.size() != Request::wire_bytes || reader.fixed<std::uint32_t>() != request_magic)
    return std::nullopt;
  Request request;
  request.flags = reader.fixed<std::uint16_t>();
  request.command = Command{reader.fixed<std::uint16_t>()};
  request.cookie = reader.fixed<std::uint64_t>();
  request.offset = reader.fixed<std::uint64_t>();
  request.length = reader.fixed<std::uint32_t>();
  return request;
}

Disk::Request for_disk(const Request& request) {
  const auto as = [&](Disk::Operation operation) {
    return Disk::Request{operation, request.offset, request.length, request.has(command_flag::fua)};
  };
  switch (request.command) {
    case Command::read: return as(Disk::Operation::read);
    case Command::write: return as(Disk::Operation::write);
    case Command::write_zeroes: return as(Disk::Operation::zero);
    case Command::trim: return as(Disk::Operation::trim);
    case Command::flush: return as(Disk::Operation::flush);
    case Command::cache: return as(Disk::Operation::prefetch);
    case Command::block_status: return as(Disk::Operation::status);
    default: return {};
  }
}

std::optional<Error> find_fault(const Request& request, Agreement agreement) {
  const Command command = request.command;
  if (command > Command::block_status) return Error(EINVAL, "command {} is not supported", raw(command));
  if ((request.flags & ~allowed_flags(command, agreement)) != 0) {
    return Error(EINVAL, "the flags {:#x} do not apply to command {}", request.flags, raw(command));
  }
  if (std::optional<Error> fault = request.ticket.fault()) return fault;
  if (request.carries_data() && request.length > most_payload_bytes) {
    const int code = command == Command::read && agreement.structured_replies ? EOVERFLOW : EINVAL;
    return Error(code, "a request may carry {} bytes, not {}", most_payload_bytes, request.length);
  }
  if (command == Command::block_status) {
    if (!agreement.allocation_status && agreement.changes_contexts == 0)
      return Error(EINVAL, "no metadata context was agreed on");
    if (request.length == 0) return Error(EINVAL, "block status needs a length");
  }
  return std::nullopt;
}

}  // namespace slade::nbd
