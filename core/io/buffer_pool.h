#pragma once

#include <chrono>
#include <deque>
#include <memory>
#include <span>

#include "core/base/mutex.h"
#include "core/base/range_set.h"
#include "core/base/units.h"
#include "core/io/task.h"

namespace slade {

class Reactor;

// Whole blocks of memory, aligned for O_DIRECT. They return to their pool with the last copy.
class Buffer {
 public:
  Buffer() = default;
  Buffer(std::shared_ptr<std::byte> memory, std::size_t size, bool is_scarce = false)
      : memory_(std::move(memory)), size_(size), is_scarce_(is_scarce) {}

  // A buffer outside any pool, for a caller that must not wait.
  static Buffer from_heap(std::size_t blocks);

  [[nodiscard]] std::span<std::byte> bytes() const { return {memory_.get(), size_}; }
  // If so, somebody may be waiting for this very one.
  [[nodiscard]] bool is_scarce() const { return is_scarce_; }
  // Some of its blocks, which keep all of it.
  [[nodiscard]] Buffer part(std::size_t first, std::size_t blocks) const {
    return {{memory_, memory_.get() + first * block_bytes}, blocks * block_bytes, is_scarce_};
  }
  [[nodiscard]] std::span<std::byte> block(std::size_t index) const {
    return bytes().subspan(index * block_bytes, block_bytes);
  }

 private:
  std::shared_ptr<std::byte> memory_;
  std::size_t size_ = 0;
  bool is_scarce_ = false;
};

// The memory for all data in flight: one mapping of a fixed size. Thread-safe.
class BufferPool {
 public:
  explicit BufferPool(std::size_t bytes);
  ~BufferPool();

  // Waits, in turn, until the blocks are free. To rule out deadlock, never wait here while holding a
  // range lock, or another buffer that only you can let go.
  Task<Buffer> acquire(std::size_t blocks);
  // Nothing if it would have to wait.
  std::optional<Buffer> try_acquire(std::size_t blocks);

  [[nodiscard]] std::size_t size_bytes() const { return arena_.size(); }
  // For how long the first in line has been waiting.
  [[nodiscard]] std::chrono::nanoseconds longest_wait();

 private:
  class Claim;

  Buffer lend(RangeSet::Range range);
  void release(RangeSet::Range range);

  std::span<std::byte> arena_;
  Mutex mutex_;
  RangeSet free_ ABSL_GUARDED_BY(mutex_);
  std::deque<Claim*> waiting_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace slade
