#include "ceph/striping.h"

#include <fmt/core.h>

namespace slade::ceph {

Request Striping::first_part(Request::Kind kind, std::uint64_t offset, std::uint64_t length) const {
  const std::uint64_t within = offset % object_bytes;
  return {kind, fmt::format("{}.{:x}", prefix, offset / object_bytes), within,
          std::min(length, object_bytes - within)};
}

std::string Striping::read(Session& session, std::uint64_t offset, std::uint64_t length) const {
  std::string bytes;
  for (bool is_whole = true; is_whole && bytes.size() < length;) {
    const std::size_t done = bytes.size();
    Request part = first_part(Request::Kind::read, offset + done, length - done);
    bytes.resize(done + part.length);
    part.into = &bytes[done];
    bytes.resize(done + session.perform_blocking(part));
    is_whole = bytes.size() == done + part.length;
  }
  return bytes;
}

void Striping::write(Session& session, std::uint64_t offset, std::string_view bytes,
                     Session::IfFull if_full) const {
  for (std::size_t done = 0; done < bytes.size();) {
    Request part = first_part(Request::Kind::write, offset + done, bytes.size() - done);
    part.from = &bytes[done];
    session.perform_blocking(part, if_full);
    done += part.length;
  }
}

void Striping::discard(Session& session, std::uint64_t offset, std::uint64_t length) const {
  for (std::uint64_t done = 0; done < length;) {
    Request part = first_part(Request::Kind::zero, offset + done, length - done);
    if (part.length == object_bytes) part.kind = Request::Kind::remove;
    session.perform_blocking(part);
    done += part.length;
  }
}

}  // namespace slade::ceph
