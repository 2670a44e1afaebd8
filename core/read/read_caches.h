#pragma once

#include "core/read/block_cache.h"
#include "core/read/fast_cache.h"
#include "core/read/read_copies.h"
#include "core/read/read_copy_buffer.h"

namespace slade {

// All that a pool keeps only to make reads faster.
struct ReadCaches {
  ReadCaches(Store& store, std::optional<unsigned> read_copy_percent)
      : memory(store.memory.read_cache),
        fast_tier(store),
        read_copies(store, read_copy_percent),
        read_copy_buffer(*store.clock, memory, read_copies) {}

  BlockCache memory;
  FastCache fast_tier;
  ReadCopies read_copies;
  ReadCopyBuffer read_copy_buffer;
};

}  // namespace slade
