#pragma once

#include "ceph/striping.h"
#include "core/commit/remote_store.h"

// The log of commits in the cluster.
namespace slade::ceph {

Striping log_objects();

// Visits the commits from a position on, and gives the position after the last whole one. Blocks.
std::uint64_t visit_commits(Session& session, std::uint64_t from, const RemoteStore::Replay& visit);

// Throws an Error with Cause::damage unless the log, which is kept from `start` on, ends at `end`. Blocks.
void require_true_end(Session& session, std::uint64_t start, std::uint64_t end);

}  // namespace slade::ceph
