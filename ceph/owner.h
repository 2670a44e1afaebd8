#pragma once

#include "ceph/session.h"

namespace slade::ceph {

// The last daemon that claimed a pool. It is recorded only once the one before it has been fenced, so no
// other can write.
struct Owner {
  static constexpr const char* object = "slade.claim";

  std::uint64_t claims = 0;  // of the pool so far, with this one
  std::string address;
  std::string name;   // its host, directory and tenure
  std::string place;  // identity_in_this_boot() of its directory

  [[nodiscard]] std::string encode() const;
  // Throws an Error with Cause::damage.
  static Owner decode(std::string_view bytes);

  // These block, and throw an Error. `version` is that of the record, or 0 if there is none.
  static std::optional<Owner> read(Session& session, std::uint64_t& version);
  // False, with nothing changed, if another has replaced that version first.
  [[nodiscard]] bool replace(Session& session, std::uint64_t version) const;
};

}  // namespace slade::ceph
