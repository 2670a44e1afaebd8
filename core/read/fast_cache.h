#pragma once

#include "core/base/mutex.h"
#include "core/pool/store.h"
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

  explicit FastCache(Store& store);
  // Waits for its writes.
  ~FastCache();

  [[nodiscard]] bool is_enabled() const {
    return !store_.devices.caches().empty() || store_.devices.has_fast_tier();
  }
  // `first` is the address of the read's first block. Removes from `blocks` those that it has served.
  Task<> read(Address first, std::vector<WantedBlock>& blocks);
  // Starts copying those of the blocks that came from the capacity tier, unless it is busy.
  void admit(Address first, std::span<const WantedBlock> blocks);
  // Empties it, and returns its space to the pool.
  Task<> release_space();

  [[nodiscard]] Stats stats() const;

 private:
  void grow() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  [[nodiscard]] Extent place_of(DualLru::Cell cell) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  Detached write_copies(std::vector<Extent> places, Buffer copies);

  Store& store_;
  mutable Mutex mutex_;
  ConditionVariable write_ended_;
  DualLru lru_ ABSL_GUARDED_BY(mutex_);
  std::map<DualLru::Cell, Extent> space_ ABSL_GUARDED_BY(mutex_);  // by first cell
  std::size_t blocks_being_written_ ABSL_GUARDED_BY(mutex_) = 0;
  int releases_ ABSL_GUARDED_BY(mutex_) = 0;
  std::uint64_t hits_ ABSL_GUARDED_BY(mutex_) = 0;
  std::uint64_t misses_ ABSL_GUARDED_BY(mutex_) = 0;
};

}  // namespace slade
