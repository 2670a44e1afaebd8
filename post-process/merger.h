#pragma once

#include <optional>

#include "core/io/reactor.h"
#include "core/store/store.h"

namespace slade::post {

// Post-processes the oldest pending containers that lie within `from` and `to`, as many as make one
// batch, and commits. Each live block either enters the fingerprint index or, if the index has a live
// block with its contents, becomes a forward to that block. That block is read first, on `reactor`, and
// healed from its duplicate if it is damaged. A container with damaged metadata is passed over.
//
// Returns where to go on, or nothing if no container was pending. Blocks. One call at a time.
std::optional<ContainerId> merge_batch(Store& store, Reactor& reactor, ContainerId from, ContainerId to);

}  // namespace slade::post
