#pragma once

#include <optional>

#include "core/store/store.h"

namespace slade::post {

// Post-processes the oldest pending containers that lie within `from` and `to`, as many as make one
// batch, and commits. Each live block either enters the fingerprint index or, if the index has a live
// block with its contents, becomes a forward to that block.
//
// Returns where to go on, or nothing if no container was pending. Blocks. One call at a time.
std::optional<ContainerId> merge_batch(Store& store, ContainerId from, ContainerId to);

}  // namespace slade::post
