#include "core/read/fast_cache.h"

#include <cstring>

#include "core/base/extents.h"
#include "core/base/log.h"
#include "core/format/label.h"
#include "core/io/reactor.h"

namespace slade {
namespace {

using format::Tier;

constexpr std::size_t least_limit_on_blocks_being_written = 1024;
constexpr std::uint64_t growth_blocks = 256;

}  // namespace

FastCache::FastCache(BlockSpace& space, DeviceReader& reader, const FailureState& failure,
                     const MemoryBudget& memory)
    : space_(space),
      reader_(reader),
      failure_(failure),
      most_cells_(memory.fast_cache / DualLru::memory_bytes_per_cell),
      most_blocks_being_written_(
          std::max<std::size_t>(least_limit_on_blocks_being_written, 2 * memory.scratch / block_bytes)) {
  std::uint32_t place = raw(DeviceSet::first_cache_place);
  for (const DeviceMember& cache : space_.devices().caches()) {
    const std::uint64_t share = most_cells_ / space_.devices().caches().size();
    const Extent extent{DeviceId{place++}, format::label_blocks, std::min(cache.capacity_blocks, share)};
    places_[static_cast<DualLru::Cell>(lru_.cells())] = extent;
    lru_.add_cells(extent.blocks);
  }
}

FastCache::~FastCache() {
  Lock lock(mutex_);
  write_ended_.wait(lock,
                    [this]() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) { return blocks_being_written_ == 0; });
}

Extent FastCache::place_of(DualLru::Cell cell) const {
  const auto& [first, extent] = *std::prev(places_.upper_bound(cell));
  return {extent.device, extent.first + (cell - first), 1};
}

Task<> FastCache::read(Address first, std::vector<WantedBlock>& blocks) {
  const DeviceReader::FindCopy find_copy = [&](const WantedBlock& block) -> std::optional<Extent> {
    if (block.location.tier == Tier::fast) return std::nullopt;
    const Lock lock(mutex_);
    const std::optional<DualLru::Cell> cell = lru_.find({first.volume, first.block + block.index}, block.id);
    ++(cell ? hits_ : misses_);
    return cell ? std::optional(place_of(*cell)) : std::nullopt;
  };
  const std::vector<BlockId> failed = co_await reader_.read_copies(blocks, find_copy);
  const Lock lock(mutex_);
  for (const BlockId id : failed) lru_.forget(id);
  hits_ -= failed.size();
  misses_ += failed.size();
}

// It takes at most half of the tier, and none while the pool is short of space.
void FastCache::grow() {
  const SpaceAllocator::TierSpace fast = space_.tier_space({Tier::fast});
  const std::uint64_t limit = std::min(fast.capacity_blocks / 2, most_cells_);
  if (lru_.cells() >= limit || fast.free_blocks < fast.capacity_blocks / 4 || space_.find_shortage()) return;
  Reservation more = space_.reserve(std::min(growth_blocks, limit - lru_.cells()), {Tier::fast, as_guest});
  for (const Extent& extent : more.extents()) {
    places_[static_cast<DualLru::Cell>(lru_.cells())] = extent;
    lru_.add_cells(extent.blocks);
  }
  reserved_.add(std::move(more));
}

void FastCache::admit(Address first, std::span<const WantedBlock> blocks) {
  if (blocks.empty() || failure_.has_failed()) return;
  if (space_.needs_refill()) return space_.refill_soon();
  std::vector<Extent> places;
  std::vector<const WantedBlock*> admitted;
  {
    const Lock lock(mutex_);
    for (const WantedBlock& block : blocks) {
      if (block.location.tier == Tier::fast || releases_ > 0 ||
          blocks_being_written_ >= most_blocks_being_written_)
        continue;
      if (lru_.is_full() && space_.devices().caches().empty()) grow();
      const std::optional<DualLru::Cell> cell =
          lru_.admit({first.volume, first.block + block.index}, block.id);
      if (!cell) continue;
      append_joined(places, place_of(*cell));
      admitted.push_back(&block);
      ++blocks_being_written_;
    }
  }
  if (admitted.empty()) return;
  const Buffer copies = Buffer::from_heap(admitted.size());
  for (std::size_t i = 0; i < admitted.size(); ++i)
    std::memcpy(copies.block(i).data(), admitted[i]->into.data(), block_bytes);
  write_copies(std::move(places), copies);
}

Detached FastCache::write_copies(std::vector<Extent> places, Buffer copies) {
  try {
    co_await space_.write(places, copies.bytes(), BlockSpace::Data::disposable);
  } catch (const Error& error) {
    log::debug("the read cache missed some blocks: {}", error.what());
  }
  const Lock lock(mutex_);
  blocks_being_written_ -= count_blocks(places);
  write_ended_.notify_all();
}

Task<> FastCache::release_space() {
  if (!space_.devices().caches().empty()) co_return;
  Lock lock(mutex_);
  ++releases_;
  // A write that is under way must not land in space that has been given to another.
  while (blocks_being_written_ > 0) {
    lock.unlock();
    co_await Reactor::current().sleep(std::chrono::microseconds(200));
    lock.lock();
  }
  --releases_;
  lru_ = {};
  places_.clear();
  space_.release(std::exchange(reserved_, {}));
}

std::uint64_t FastCache::reserved_blocks() const {
  const Lock lock(mutex_);
  return reserved_.blocks();
}

FastCache::Stats FastCache::stats() const {
  const Lock lock(mutex_);
  return {lru_.contents(), hits_, misses_};
}

}  // namespace slade
