#pragma once

#include <chrono>
#include <memory>
#include <span>
#include <unordered_map>
#include <vector>

#include "core/base/mutex.h"
#include "core/base/units.h"
#include "core/io/task.h"

namespace slade {

class BlockingPool;

// The contents of blocks, in memory, by block id. An id's contents never change, so nothing is ever stale,
// and all the volumes that share a block share its copy. Thread-safe.
//
// A block starts on probation, which is first in, first out, and is protected once it is read again. A
// scan therefore displaces only other blocks on probation.
class BlockCache {
  struct Shard;

 public:
  enum class Found {
    nothing,
    being_filled,
    read_ahead,  // a hit, and the first since the block was read ahead
    hit,
  };

  // The right to fill a cell. Those who want the block meanwhile wait, so concurrent misses share a read.
  class Claim {
   public:
    Claim() = default;
    Claim(Claim&& other) noexcept { *this = std::move(other); }
    Claim& operator=(Claim&& other) noexcept;
    // Gives the cell up, unless it has been published.
    ~Claim();

    explicit operator bool() const { return shard_ != nullptr; }
    [[nodiscard]] std::span<std::byte> bytes() const;
    void publish(bool is_read_ahead);

   private:
    friend BlockCache;
    Shard* shard_ = nullptr;
    std::uint32_t cell_ = 0;
  };

  struct Stats {
    std::uint64_t capacity_blocks = 0;
    std::uint64_t blocks = 0;
    std::uint64_t hits = 0;
    std::uint64_t misses = 0;
  };

  // Its memory is taken as it fills.
  explicit BlockCache(std::uint64_t memory_bytes);
  ~BlockCache();

  [[nodiscard]] bool is_enabled() const { return !shards_.empty(); }

  // A guest's read, which copies the block if it is there.
  Found read(BlockId id, std::span<std::byte> into);
  // The same, but on a miss it also claims a cell, if one can be had.
  Found read_or_claim(BlockId id, std::span<std::byte> into, Claim& claim);
  // Does `read` for each id that is not a hole, and is quicker about it.
  void read_many(std::span<const BlockId> ids, std::span<std::byte> into, std::span<Found> found);
  // Returns when the block is not being filled.
  Task<> wait_for(BlockId id);

  // Takes distinct blocks that have just been written, and skips holes. The first read of one does not count
  // as a second.
  void add(std::span<const BlockId> ids, std::span<const std::byte* const> contents);
  // Frees the cell of a block that has died, which could otherwise stay protected for long.
  void forget(BlockId id);

  // For read-ahead. None of these counts as a use.
  // Empty if the block is there or on its way.
  Claim claim(BlockId id);
  // Whether the block is there or on its way. If so, its probation starts again.
  bool keep(BlockId id);
  bool peek(BlockId id, std::span<std::byte> into);
  // How many blocks `reader` may have on probation, if all who have lately asked get equal shares.
  std::uint64_t share_for(const void* reader, std::chrono::steady_clock::time_point now);

  [[nodiscard]] Stats stats() const;

 private:
  class Waiter;
  [[nodiscard]] Shard& shard_of(BlockId id) const;

  // Clang 14 cannot tell that the lock which `visit` requires is the one that it takes.
  template <class Visit>
  void for_each_locked(std::span<const BlockId> ids, Visit visit) ABSL_NO_THREAD_SAFETY_ANALYSIS;

  std::span<std::byte> arena_;
  std::unique_ptr<BlockingPool> page_toucher_;
  std::vector<std::unique_ptr<Shard>> shards_;
  Mutex readers_mutex_;
  std::unordered_map<const void*, std::chrono::steady_clock::time_point> readers_
      ABSL_GUARDED_BY(readers_mutex_);
};

}  // namespace slade
