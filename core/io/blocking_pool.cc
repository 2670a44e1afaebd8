#include "core/io/blocking_pool.h"

#include <pthread.h>

#include <algorithm>
#include <system_error>

#include "core/io/reactor.h"

namespace slade {
namespace {

constexpr int least_slowness = 2;
constexpr int most_slowness = 8;

class Excursion : public std::suspend_always {
 public:
  Excursion(BlockingPool& pool, const std::function<void()>& work) : pool_(&pool), work_(&work) {}

  void await_suspend(std::coroutine_handle<> waiter) {
    pool_->submit([this, waiter, home = &Reactor::current()] {
      try {
        (*work_)();
      } catch (...) {
        failure_ = std::current_exception();
      }
      home->resume(waiter);
    });
  }
  void await_resume() const {
    if (failure_) std::rethrow_exception(failure_);
  }

 private:
  BlockingPool* pool_;
  const std::function<void()>* work_;
  std::exception_ptr failure_;
};

}  // namespace

BlockingPool::BlockingPool(unsigned threads, std::chrono::microseconds quick)
    : thread_count_(threads), quick_(quick) {
  threads_.emplace_back([this] { serve(); });
}

BlockingPool::~BlockingPool() {
  const Lock lock(mutex_);
  stopping_ = true;
  queued_.notify_all();
}

Task<> BlockingPool::run(const std::function<void()>& work) {
  Excursion excursion(*this, work);
  co_await excursion;
}

void BlockingPool::wake_if_needed() {
  if (queue_.empty() || is_waking_ || stopping_ || busy_threads_ == thread_count_) return;
  if (busy_threads_ > 0 && slowness_ < least_slowness && Time::clock::now() - last_begun_at_ < quick_) return;
  try {
    if (busy_threads_ == threads_.size()) threads_.emplace_back([this] { serve(); });
  } catch (const std::system_error&) {
    return;  // Those that it has will get to it.
  }
  is_waking_ = true;
  queued_.notify_one();
}

void BlockingPool::submit(std::function<void()> work) {
  const Lock lock(mutex_);
  queue_.push_back(std::move(work));
  wake_if_needed();
}

void BlockingPool::serve() {
  pthread_setname_np(pthread_self(), "blocking");
  Lock lock(mutex_);
  do {
    queued_.wait(lock, [this]() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) { return stopping_ || is_waking_; });
    is_waking_ = false;
    ++busy_threads_;
    while (!queue_.empty()) {
      std::function<void()> work = std::move(queue_.front());
      queue_.pop_front();
      const Time began = last_begun_at_ = Time::clock::now();
      wake_if_needed();
      lock.unlock();
      std::exchange(work, nullptr)();
      const bool was_slow = Time::clock::now() - began >= quick_;
      lock.lock();
      slowness_ = std::clamp(slowness_ + (was_slow ? 1 : -1), 0, most_slowness);
    }
    --busy_threads_;
  } while (!stopping_);
}

}  // namespace slade
