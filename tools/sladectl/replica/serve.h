#pragma once

#include <filesystem>

namespace slade::ctl {

// The far end of `replicate` and of `scrub --heal-from`, on standard input and output. Whatever it is told,
// it only ever adds snapshots to replicas in this pool and, unless it `only_receives`, gives out blocks by
// fingerprint. False after a failure, of which the other side has been told.
bool serve_peer(const std::filesystem::path& pool, bool only_receives);

}  // namespace slade::ctl
