#include "core/io/blocking_pool.h"

#include <pthread.h>

#include "core/io/reactor.h"

namespace slade {
namespace {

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

BlockingPool::BlockingPool(unsigned threads) {
  for (unsigned i = 0; i < threads; ++i) threads_.emplace_back([this] { serve(); });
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

void BlockingPool::submit(std::function<void()> work) {
  const Lock lock(mutex_);
  queue_.push_back(std::move(work));
  queued_.notify_one();
}

void BlockingPool::serve() {
  pthread_setname_np(pthread_self(), "blocking");
  for (;;) {
    Lock lock(mutex_);
    queued_.wait(lock,
                 [this]() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) { return stopping_ || !queue_.empty(); });
    if (queue_.empty()) return;
    const std::function<void()> work = std::move(queue_.front());
    queue_.pop_front();
    lock.unlock();
    work();
  }
}

}  // namespace slade
