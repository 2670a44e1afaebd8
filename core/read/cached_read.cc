#include "core/read/cached_read.h"

#include <cstring>

namespace slade {
namespace {

using Found = BlockCache::Found;

// Reads the blocks that nobody else is reading, and returns the others.
Task<std::vector<WantedBlock>> fetch_unclaimed(BlockCache& cache, BlockRead& read,
                                               std::vector<WantedBlock> blocks, bool& was_cold) {
  struct Fill {
    std::size_t index;
    std::span<std::byte> from;
    BlockCache::Claim claim;
  };
  std::vector<Fill> fills;
  std::vector<WantedBlock> own;
  std::vector<WantedBlock> awaited;
  for (WantedBlock& block : blocks) {
    BlockCache::Claim claim;
    const Found found = cache.read_or_claim(block.id, block.into, claim);
    was_cold = was_cold || found != Found::hit;
    if (claim) fills.push_back({block.index, block.into, std::move(claim)});
    if (found < Found::read_ahead) (found == Found::nothing ? own : awaited).push_back(std::move(block));
  }
  co_await read.fetch(own);
  for (Fill& fill : fills) {
    if (read.faults().has(fill.index)) continue;
    std::memcpy(fill.claim.bytes().data(), fill.from.data(), block_bytes);
    fill.claim.publish(false);
  }
  co_return awaited;
}

}  // namespace

Task<CachedRead> read_cached(BlockReader& reader, BlockCache& cache, std::span<const BlockId> ids,
                             std::span<std::byte> into, const GuestRead& guest) {
  CachedRead result;
  if (!cache.is_enabled()) {
    result.faults = co_await reader.read(ids, into, &guest);
    co_return result;
  }

  std::vector<Found> found(ids.size());
  cache.read_many(ids, into, found);
  std::vector<WantedBlock> blocks;
  for (std::size_t index = 0; index < ids.size(); ++index) {
    const std::span<std::byte> block = into.subspan(index * block_bytes, block_bytes);
    if (ids[index].is_hole()) {
      std::memset(block.data(), 0, block_bytes);
      continue;
    }
    result.was_cold = result.was_cold || found[index] == Found::read_ahead;
    if (found[index] < Found::read_ahead) blocks.push_back({index, ids[index], block});
  }
  if (blocks.size() < ids.size()) reader.note_use(ids);
  if (blocks.empty()) co_return result;

  BlockRead read(reader, &guest);
  co_await read.locate(blocks);
  // Nobody waits while holding a claim, so readers cannot wait for each other in a ring.
  const std::vector<WantedBlock> awaited =
      co_await fetch_unclaimed(cache, read, std::move(blocks), result.was_cold);
  std::vector<WantedBlock> unserved;
  for (const WantedBlock& block : awaited) {
    co_await cache.wait_for(block.id);
    if (cache.read(block.id, block.into) < Found::read_ahead) unserved.push_back(block);
  }
  co_await read.fetch(unserved);
  result.faults = read.faults();
  co_return result;
}

}  // namespace slade
