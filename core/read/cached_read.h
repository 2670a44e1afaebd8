#pragma once

#include "core/read/block_cache.h"
#include "core/read/block_reader.h"

namespace slade {

struct CachedRead {
  ReadFaults faults;
  // Whether any block had to come from a device, now or ahead of time. If none did, reading ahead is no use.
  bool was_cold = false;
};

// As BlockReader::read(), through the memory cache.
Task<CachedRead> read_cached(BlockReader& reader, BlockCache& cache, std::span<const BlockId> ids,
                             std::span<std::byte> into, const GuestRead& guest);

}  // namespace slade
