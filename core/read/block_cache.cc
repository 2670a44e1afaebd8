#include "core/read/block_cache.h"

#include <absl/container/flat_hash_map.h>
#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <cstring>

#include "core/base/error.h"
#include "core/base/mutex.h"
#include "core/io/blocking_pool.h"
#include "core/io/cold_copy.h"
#include "core/io/reactor.h"

namespace slade {
namespace {

constexpr std::uint64_t bookkeeping_bytes_per_cell = 64;
constexpr std::uint64_t least_shard_cells = 16384;
constexpr std::uint64_t most_shards = 64;
constexpr std::size_t growth_step_bytes = 2 * mib;
constexpr std::size_t most_blocks_per_lock = 32;
constexpr std::uint64_t most_protected_percent = 60;
constexpr std::chrono::seconds reader_is_forgotten_after{2};

}  // namespace

struct BlockCache::Shard {
  using Index = std::uint32_t;
  enum class State : std::uint8_t {
    being_filled,
    read_ahead,
    written,
    on_probation,
    is_protected,
    used_again
  };
  struct Cell {
    BlockId id;
    Index older = 0;
    Index newer = 0;
    State state = State::being_filled;
  };
  // The first two cells hold no block. Each closes a ring, whose oldest member is its `newer`.
  static constexpr Index probation = 0;
  static constexpr Index protection = 1;
  static constexpr Index rings = 2;

  Shard(std::span<std::byte> own, BlockingPool& toucher)
      : page_toucher(toucher), memory(own), capacity(own.size() / block_bytes) {
    cells.reserve(capacity + rings);
    cells.push_back({{}, probation, probation});
    cells.push_back({{}, protection, protection});
  }

  [[nodiscard]] std::span<std::byte> bytes(Index cell) const {
    return memory.subspan((cell - rings) * block_bytes, block_bytes);
  }

  // 0 if it has none.
  [[nodiscard]] Index cell_of(BlockId id) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) {
    const auto found = by_id.find(id.packed());
    return found == by_id.end() ? 0 : found->second;
  }

  void unlink(Index index) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) {
    const Cell& cell = cells[index];
    cells[cell.older].newer = cell.newer;
    cells[cell.newer].older = cell.older;
    if (cell.state >= State::is_protected) --protected_cells;
  }

  void link(Index index, State state) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) {
    const Index ring = state >= State::is_protected ? protection : probation;
    cells[index] = {cells[index].id, cells[ring].older, ring, state};
    cells[cells[ring].older].newer = index;
    cells[ring].older = index;
    if (ring == protection) ++protected_cells;
  }

  void move(Index index, State state) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) {
    unlink(index);
    link(index, state);
  }

  void protect(Index index) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) {
    move(index, State::is_protected);
    while (100 * protected_cells > most_protected_percent * capacity) {
      const Index oldest = cells[protection].newer;
      move(oldest, cells[oldest].state == State::used_again ? State::is_protected : State::on_probation);
    }
  }

  Found use(Index index, std::span<std::byte> into) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) {
    if (index == 0) return Found::nothing;
    State& state = cells[index].state;
    if (state == State::being_filled) return Found::being_filled;
    std::memcpy(into.data(), bytes(index).data(), block_bytes);
    if (state == State::read_ahead) {
      state = State::on_probation;
      return Found::read_ahead;
    }
    ++hits;
    if (state == State::written) {
      state = State::on_probation;
    } else if (state == State::on_probation) {
      protect(index);
    } else {
      state = State::used_again;
    }
    return Found::hit;
  }

  // The first touch of a page costs more than filling it, above all in a virtual machine. Another thread
  // therefore does that, a little ahead of a growing cache.
  void touch_pages_ahead() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) {
    const std::size_t used = (cells.size() - rings) * block_bytes;
    if (used % growth_step_bytes != growth_step_bytes / 4) return;
    const std::span<std::byte> rest = memory.subspan(std::min(memory.size(), used + growth_step_bytes));
    page_toucher.submit(
        [rest] { madvise(rest.data(), std::min(rest.size(), growth_step_bytes), MADV_POPULATE_WRITE); });
  }

  // 0 if all that probation could spare is being filled.
  Index take_cell() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) {
    if (!free.empty()) {
      const Index index = free.back();
      free.pop_back();
      return index;
    }
    if (cells.size() < capacity + rings) {
      touch_pages_ahead();
      cells.emplace_back();
      return static_cast<Index>(cells.size() - 1);
    }
    const Index oldest = cells[probation].newer;
    if (oldest == probation) return 0;
    unlink(oldest);
    by_id.erase(cells[oldest].id.packed());
    return oldest;
  }

  Claim claim(BlockId id) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) {
    ++misses;
    Claim made;
    made.cell_ = take_cell();
    if (made.cell_ == 0) return made;
    cells[made.cell_] = {id};
    by_id[id.packed()] = made.cell_;
    made.shard_ = this;
    return made;
  }

  void wake(Index index) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) {
    if (waiters.empty()) return;
    const auto waiting = waiters.extract(index);
    if (!waiting) return;
    for (const auto& [home, handle] : waiting.mapped()) home->resume(handle);
  }

  BlockingPool& page_toucher;
  const std::span<std::byte> memory;
  const std::size_t capacity;
  Mutex mutex;
  std::vector<Cell> cells ABSL_GUARDED_BY(mutex);
  std::vector<Index> free ABSL_GUARDED_BY(mutex);
  absl::flat_hash_map<std::uint64_t, Index> by_id ABSL_GUARDED_BY(mutex);
  absl::flat_hash_map<Index, std::vector<std::pair<Reactor*, std::coroutine_handle<>>>> waiters
      ABSL_GUARDED_BY(mutex);
  std::size_t protected_cells ABSL_GUARDED_BY(mutex) = 0;
  std::uint64_t hits ABSL_GUARDED_BY(mutex) = 0;
  std::uint64_t misses ABSL_GUARDED_BY(mutex) = 0;
};

class BlockCache::Waiter : public std::suspend_always {
 public:
  Waiter(Shard& shard, BlockId id) : shard_(&shard), id_(id) {}

  bool await_suspend(std::coroutine_handle<> handle) {
    const Lock lock(shard_->mutex);
    const Shard::Index index = shard_->cell_of(id_);
    if (index == 0 || shard_->cells[index].state != Shard::State::being_filled) return false;
    shard_->waiters[index].emplace_back(&Reactor::current(), handle);
    return true;
  }

 private:
  Shard* shard_;
  BlockId id_;
};

BlockCache::Claim& BlockCache::Claim::operator=(Claim&& other) noexcept {
  std::swap(shard_, other.shard_);
  std::swap(cell_, other.cell_);
  return *this;
}

BlockCache::Claim::~Claim() {
  if (shard_ == nullptr) return;
  const Lock lock(shard_->mutex);
  shard_->by_id.erase(shard_->cells[cell_].id.packed());
  shard_->free.push_back(cell_);
  shard_->wake(cell_);
}

std::span<std::byte> BlockCache::Claim::bytes() const {
  return shard_->bytes(cell_);
}

void BlockCache::Claim::publish(bool is_read_ahead) {
  Shard& shard = *std::exchange(shard_, nullptr);
  const Lock lock(shard.mutex);
  shard.link(cell_, is_read_ahead ? Shard::State::read_ahead : Shard::State::on_probation);
  shard.wake(cell_);
}

BlockCache::BlockCache(std::uint64_t memory_bytes) {
  const std::uint64_t cells = memory_bytes / (block_bytes + bookkeeping_bytes_per_cell);
  if (cells == 0) return;
  const std::uint64_t shards = std::clamp<std::uint64_t>(cells / least_shard_cells, 1, most_shards);
  const std::size_t shard_bytes = cells / shards * block_bytes;
  void* memory =
      mmap(nullptr, shards * shard_bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED)
    throw Error::system(errno, "cannot map {} bytes for the read cache", memory_bytes);
  arena_ = {static_cast<std::byte*>(memory), shards * shard_bytes};
  madvise(memory, arena_.size(), MADV_HUGEPAGE);
  page_toucher_ = std::make_unique<BlockingPool>(1);
  for (std::size_t i = 0; i < shards; ++i)
    shards_.push_back(std::make_unique<Shard>(arena_.subspan(i * shard_bytes, shard_bytes), *page_toucher_));
}

BlockCache::~BlockCache() {
  page_toucher_.reset();
  if (is_enabled()) munmap(arena_.data(), arena_.size());
}

// Neighbours share a shard, and so tend to get neighbouring cells.
BlockCache::Shard& BlockCache::shard_of(BlockId id) const {
  return *shards_[(id.packed() / 64 * 0x9e3779b97f4a7c15 >> 32) * shards_.size() >> 32];
}

// Visits the ids that are not holes, each with its cell or 0, by runs that share a shard. A run takes the
// lock once, and is looked up before any copying, so that its waits for memory overlap.
template <class Visit>
void BlockCache::for_each_locked(std::span<const BlockId> ids, Visit visit) {
  for (std::size_t first = 0, end = 0; first < ids.size(); first = end) {
    end = first + 1;
    if (ids[first].is_hole()) continue;
    Shard& shard = shard_of(ids[first]);
    while (end < std::min(ids.size(), first + most_blocks_per_lock) && !ids[end].is_hole() &&
           &shard_of(ids[end]) == &shard)
      ++end;
    const Lock lock(shard.mutex);
    std::array<Shard::Index, most_blocks_per_lock> cells{};
    for (std::size_t i = first + 1; i < end; ++i) shard.by_id.prefetch(ids[i].packed());
    for (std::size_t i = first; i < end; ++i) {
      cells[i - first] = shard.cell_of(ids[i]);
      __builtin_prefetch(&shard.cells[cells[i - first]]);
    }
    for (std::size_t i = first; i < end; ++i) visit(shard, i, cells[i - first]);
  }
}

void BlockCache::read_many(std::span<const BlockId> ids, std::span<std::byte> into, std::span<Found> found) {
  for_each_locked(ids, [&](Shard& shard, std::size_t i, Shard::Index cell) ABSL_EXCLUSIVE_LOCKS_REQUIRED(
                           shard.mutex) { found[i] = shard.use(cell, into.subspan(i * block_bytes)); });
}

BlockCache::Found BlockCache::read(BlockId id, std::span<std::byte> into) {
  Shard& shard = shard_of(id);
  const Lock lock(shard.mutex);
  return shard.use(shard.cell_of(id), into);
}

BlockCache::Found BlockCache::read_or_claim(BlockId id, std::span<std::byte> into, Claim& claim) {
  Shard& shard = shard_of(id);
  const Lock lock(shard.mutex);
  const Found found = shard.use(shard.cell_of(id), into);
  if (found == Found::nothing) claim = shard.claim(id);
  return found;
}

Task<> BlockCache::wait_for(BlockId id) {
  Waiter waiter(shard_of(id), id);
  co_await waiter;
}

void BlockCache::add(std::span<const BlockId> ids, std::span<const std::byte* const> contents) {
  if (!is_enabled()) return;
  for_each_locked(
      ids, [&](Shard& shard, std::size_t i, Shard::Index present) ABSL_EXCLUSIVE_LOCKS_REQUIRED(shard.mutex) {
        const Shard::Index index = present == 0 ? shard.take_cell() : 0;
        if (index == 0) return;
        shard.cells[index] = {ids[i]};
        shard.by_id[ids[i].packed()] = index;
        shard.link(index, Shard::State::written);
        copy_block_past_caches(shard.bytes(index).data(), contents[i]);
      });
}

void BlockCache::forget(BlockId id) {
  if (!is_enabled()) return;
  Shard& shard = shard_of(id);
  const Lock lock(shard.mutex);
  const Shard::Index index = shard.cell_of(id);
  if (index == 0 || shard.cells[index].state == Shard::State::being_filled) return;
  shard.unlink(index);
  shard.by_id.erase(id.packed());
  shard.free.push_back(index);
}

BlockCache::Claim BlockCache::claim(BlockId id) {
  Shard& shard = shard_of(id);
  const Lock lock(shard.mutex);
  return shard.cell_of(id) == 0 ? shard.claim(id) : Claim();
}

bool BlockCache::keep(BlockId id) {
  Shard& shard = shard_of(id);
  const Lock lock(shard.mutex);
  const Shard::Index index = shard.cell_of(id);
  if (index == 0) return false;
  const Shard::State state = shard.cells[index].state;
  if (state != Shard::State::being_filled && state < Shard::State::is_protected) shard.move(index, state);
  return true;
}

bool BlockCache::peek(BlockId id, std::span<std::byte> into) {
  Shard& shard = shard_of(id);
  const Lock lock(shard.mutex);
  const Shard::Index index = shard.cell_of(id);
  if (index == 0 || shard.cells[index].state == Shard::State::being_filled) return false;
  std::memcpy(into.data(), shard.bytes(index).data(), block_bytes);
  return true;
}

std::uint64_t BlockCache::share_for(const void* reader, std::chrono::steady_clock::time_point now) {
  std::uint64_t unprotected = 0;
  for (const std::unique_ptr<Shard>& shard : shards_) {
    const Lock lock(shard->mutex);
    unprotected += shard->capacity - shard->protected_cells;
  }
  const Lock lock(readers_mutex_);
  std::erase_if(readers_, [now](const auto& each) { return now - each.second > reader_is_forgotten_after; });
  readers_[reader] = now;
  return unprotected / readers_.size();
}

BlockCache::Stats BlockCache::stats() const {
  Stats total;
  for (const std::unique_ptr<Shard>& shard : shards_) {
    const Lock lock(shard->mutex);
    total = {total.capacity_blocks + shard->capacity, total.blocks + shard->by_id.size(),
             total.hits + shard->hits, total.misses + shard->misses};
  }
  return total;
}

}  // namespace slade
