#pragma once

#include "core/base/memory_budget.h"
#include "core/base/mutex.h"
#include "core/read/device_reader.h"
#include "core/read/dual_lru.h"
#include "core/read/wanted_block.h"

namespace slade {

// Keeps copies, on the fast tier, of blocks that guests have read from the capacity tier. Thread-safe.
//
// Its space is the caches of a remote pool, or is taken from the allocator and never committed, so it is
// empty after a restart. A copy counts only if it matches the block's checksum, so no failure or race here
// can give wrong bytes.
class FastCache {
 public:
  struct Stats {
    std::uint64_t blocks = 0;
    std::uint64_t hits = 0;
    std::uint64_t misses = 0;
  };

  FastCache(BlockSpace& space, DeviceReader& reader, const FailureState& failure, const MemoryBudget& memory);
  // Waits for its writes.
  ~FastCache();

  [[nodiscard]] bool is_enabled() const {
    return !space_.devices().caches().empty() || space_.devices().has_fast_tier();
  }
  // `first` is the address of the read's first block. Removes from `blocks` those that it has served.
  Task<> read(Address first, std::vector<WantedBlock>& blocks);
  // Starts copying those of the blocks that came from the capacity tier, unless it is busy.
  void admit(Address first, std::span<const WantedBlock> blocks);
  // Empties it, and returns its space to the pool.
  Task<> release_space();

  [[nodiscard]] Stats stats() const;
  // What release_space() would return.
  [[nodiscard]] std::uint64_t reserved_blocks() const;

 private:
  void grow() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  [[nodiscard]] Extent place_of(DualLru::Cell cell) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  Detached write_copies(std::vector<Extent> places, Buffer copies);

  BlockSpace& space_;
  DeviceReader& reader_;
  const FailureState& failure_;
  const std::size_t most_cells_;
  const std::size_t most_blocks_being_written_;
  mutable Mutex mutex_;
  ConditionVariable write_ended_;
  DualLru lru_ ABSL_GUARDED_BY(mutex_);
  std::map<DualLru::Cell, Extent> places_ ABSL_GUARDED_BY(mutex_);  // by first cell
  Reservation reserved_ ABSL_GUARDED_BY(mutex_);                    // the same space, unless it is caches
  std::size_t blocks_being_written_ ABSL_GUARDED_BY(mutex_) = 0;
  int releases_ ABSL_GUARDED_BY(mutex_) = 0;
  std::uint64_t hits_ ABSL_GUARDED_BY(mutex_) = 0;
  std::uint64_t misses_ ABSL_GUARDED_BY(mutex_) = 0;
};

}  // namespace slade
