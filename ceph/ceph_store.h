#pragma once

#include "ceph/cluster.h"
#include "core/commit/remote_store.h"

namespace slade {
class PoolDirectory;
}

namespace slade::ceph {

// Connects, and claims the pool as claim_pool() does.
std::shared_ptr<RemoteStore> open_store(const Location& location, PoolDirectory& directory, bool takes_over);

// Connects to the pool of a directory, and changes nothing in the cluster or there: it claims, locks and
// fences nothing, its device refuses writes, and append() only moves the position. Throws if the pool has
// been taken over since that directory served it. An owner may be running, and reuse space: the reads that
// meet that fail their checksums.
std::shared_ptr<RemoteStore> open_store_read_only(const Location& location,
                                                  const std::filesystem::path& directory);

// The device of a stopped pool, with no claim to it, for reading only. Throws if the directory's metadata is
// not the pool's, or, `for_repair`, if Ceph has a better copy, which the repaired one would replace.
std::unique_ptr<Device> inspect_device(const Location& location, const std::filesystem::path& directory,
                                       bool for_repair);

}  // namespace slade::ceph
