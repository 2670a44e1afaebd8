#pragma once

#include <span>

#include "core/pool/store.h"

// Small jobs on the store that readers, writers and the background worker all need.
namespace slade {

// Marks blocks as damaged, so that nothing is deduplicated against them, and commits that if it can.
Task<> mark_damaged(Store& store, std::span<const BlockId> ids);

// Gives a damaged block a new place that holds `contents`, which must be aligned. The next commit heals all
// who share the block, since its id stays. Throws ENOSPC if there is no room.
Task<> heal(Store& store, BlockId id, std::span<std::byte> contents);

// Tells the devices of some space that has been freed, which makes sparse files shrink. Returns whether
// there was any. Blocks.
bool discard_some(Store& store);

}  // namespace slade
