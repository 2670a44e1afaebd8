#pragma once

#include "ceph/session.h"
#include "core/base/units.h"

namespace slade::ceph {

// A long array of bytes, kept in objects of one size whose names are a prefix and a number.
struct Striping {
  static constexpr std::uint64_t object_bytes = container_slots * block_bytes;

  std::string prefix;

  // The part of a range that lies in its first object.
  [[nodiscard]] Request first_part(Request::Kind kind, std::uint64_t offset, std::uint64_t length) const;

  // These block. A read ends at the first byte that is missing.
  std::string read(Session& session, std::uint64_t offset, std::uint64_t length) const;
  void write(Session& session, std::uint64_t offset, std::string_view bytes, Session::IfFull if_full) const;
  // Removes the objects that the range covers, and zeros its part of the others.
  void discard(Session& session, std::uint64_t offset, std::uint64_t length) const;
};

}  // namespace slade::ceph
