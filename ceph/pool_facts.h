#pragma once

#include "ceph/session.h"

// What the monitors know of a Ceph pool. These block, and throw an Error.
namespace slade::ceph {

// What the pool could hold if it had the cluster to itself.
std::uint64_t usable_bytes(Session& session);
// Whether its bytes or its objects are limited.
bool has_quota(Session& session);

}  // namespace slade::ceph
