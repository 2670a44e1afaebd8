#pragma once

#include "ceph/head.h"

namespace slade {
class PoolDirectory;
}

namespace slade::ceph {

// Where the pool of a directory is kept, if that is in Ceph.
std::optional<Location> recorded_location(const std::filesystem::path& directory);

// Throws if the pool has been taken over since this directory last served it. Otherwise the session may
// read the pool, and refuses every change.
Head visit_pool(Session& session, const std::filesystem::path& directory);

// Makes this client the pool's only writer, and the directory a true copy of its metadata as of some commit.
// Gives the head, whose pool id is empty if there is no pool yet. Unless it `takes_over`, it refuses a pool
// that belongs to another directory, even to the original of this copy, and names that. A refusal for that
// reason changes nothing. Blocks.
Head claim_pool(Session& session, PoolDirectory& directory, bool takes_over);

}  // namespace slade::ceph
