#include "ceph/owner.h"

#include "core/base/bytes.h"
#include "core/base/units.h"

namespace slade::ceph {
namespace {

constexpr std::size_t most_owner_bytes = 16 * kib;

}  // namespace

std::string Owner::encode() const {
  return ByteWriter().number(claims).text(address).text(name).text(place).take();
}

Owner Owner::decode(std::string_view bytes) {
  ByteReader reader(bytes, "the object slade.claim");
  Owner owner{reader.number(), reader.text(), reader.text(), reader.text()};
  reader.finish();
  return owner;
}

std::optional<Owner> Owner::read(Session& session, std::uint64_t& version) {
  std::string bytes(most_owner_bytes, '\0');
  bytes.resize(session.perform_blocking(
      {.object = object, .length = bytes.size(), .into = bytes.data(), .version = &version}));
  return version == 0 ? std::nullopt : std::optional(decode(bytes));
}

bool Owner::replace(Session& session, std::uint64_t version) const {
  const std::string bytes = encode();
  Request request{Request::Kind::replace, object, 0, bytes.size(), nullptr, bytes.data()};
  request.only_at_version = version;
  // It must never be recalled and sent again, since it would then find its own change.
  request.at_full_mark = Request::AtFullMark::pass;
  try {
    session.perform_blocking(request);
    return true;
  } catch (const Error& error) {
    if (error.code() != Cluster::outdated) throw;
    return false;
  }
}

}  // namespace slade::ceph
