#pragma once

#include "core/read/block_cache.h"
#include "core/read/dupe_buffer.h"
#include "core/read/dupe_store.h"
#include "core/read/fast_cache.h"

namespace slade {

// All that a pool keeps only to make reads faster.
struct ReadCaches {
  ReadCaches(Store& store, std::optional<unsigned> dupe_percent)
      : memory(store.memory.read_cache),
        fast_tier(store),
        dupes(store, dupe_percent),
        dupe_buffer(*store.clock, memory, dupes) {}

  BlockCache memory;
  FastCache fast_tier;
  DupeStore dupes;
  DupeBuffer dupe_buffer;
};

}  // namespace slade
