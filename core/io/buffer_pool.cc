#include "core/io/buffer_pool.h"

#include <sys/mman.h>

#include <new>

#include "core/base/error.h"
#include "core/io/reactor.h"

namespace slade {

Buffer Buffer::from_heap(std::size_t blocks) {
  static constexpr std::align_val_t alignment{block_bytes};
  const std::size_t size = blocks * block_bytes;
  const auto release = [](std::byte* memory) { ::operator delete(memory, alignment); };
  return {{static_cast<std::byte*>(::operator new(size, alignment)), release}, size};
}

class BufferPool::Claim : public std::suspend_always {
 public:
  Claim(BufferPool& pool, std::size_t blocks) : pool_(&pool), blocks_(blocks) {}

  bool await_suspend(std::coroutine_handle<> waiter) {
    const Lock lock(pool_->mutex_);
    if (pool_->waiting_.empty() && try_take(pool_->free_)) return false;
    waiter_ = waiter;
    pool_->waiting_.push_back(this);
    return true;
  }
  [[nodiscard]] RangeSet::Range await_resume() const { return *range_; }

  bool try_take(RangeSet& free) {
    range_ = free.take_exactly(blocks_);
    return range_.has_value();
  }
  void resume() { home_->resume(waiter_); }

  const std::chrono::steady_clock::time_point since = std::chrono::steady_clock::now();

 private:
  BufferPool* pool_;
  std::size_t blocks_;
  Reactor* home_ = &Reactor::current();
  std::coroutine_handle<> waiter_;
  std::optional<RangeSet::Range> range_;
};

BufferPool::BufferPool(std::size_t bytes) {
  void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) throw Error::system(errno, "cannot map {} bytes for buffers", bytes);
  // Huge pages make direct I/O cheaper to pin and to scatter. They are welcome, not needed.
  madvise(memory, bytes, MADV_HUGEPAGE);
  arena_ = {static_cast<std::byte*>(memory), bytes};
  free_.insert({0, bytes / block_bytes});
}

BufferPool::~BufferPool() {
  munmap(arena_.data(), arena_.size());
}

Task<Buffer> BufferPool::acquire(std::size_t blocks) {
  invariant(blocks > 0 && blocks * block_bytes <= arena_.size(), "a buffer fits its pool");
  Claim claim(*this, blocks);
  const RangeSet::Range range = co_await claim;
  co_return lend(range);
}

std::optional<Buffer> BufferPool::try_acquire(std::size_t blocks) {
  Lock lock(mutex_);
  const std::optional<RangeSet::Range> range = waiting_.empty() ? free_.take_exactly(blocks) : std::nullopt;
  lock.unlock();
  return range ? std::optional(lend(*range)) : std::nullopt;
}

std::chrono::nanoseconds BufferPool::longest_wait() {
  const Lock lock(mutex_);
  return waiting_.empty() ? std::chrono::nanoseconds()
                          : std::chrono::steady_clock::now() - waiting_.front()->since;
}

Buffer BufferPool::lend(RangeSet::Range range) {
  std::shared_ptr<std::byte> memory(&arena_[range.first * block_bytes],
                                    [this, range](std::byte* /*memory*/) { release(range); });
  return {std::move(memory), range.count * block_bytes};
}

void BufferPool::release(RangeSet::Range range) {
  const Lock lock(mutex_);
  free_.insert(range);
  while (!waiting_.empty() && waiting_.front()->try_take(free_)) {
    waiting_.front()->resume();
    waiting_.pop_front();
  }
}

}  // namespace slade
