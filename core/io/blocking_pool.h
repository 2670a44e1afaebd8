#pragma once

#include <deque>
#include <functional>
#include <thread>
#include <vector>

#include "core/base/mutex.h"
#include "core/io/task.h"

namespace slade {

// Threads that do for reactors what a reactor must not: calls that block, such as RocksDB reads.
class BlockingPool {
 public:
  explicit BlockingPool(unsigned threads);
  // Finishes the work that is queued.
  ~BlockingPool();

  // Runs `work` on a pool thread, then continues on the calling reactor, passing on any exception.
  // Give the function a name first: GCC 12 destroys a temporary in a co_await expression twice.
  Task<> run(const std::function<void()>& work);

  // Queues `work`, which must not throw. Any thread may call it.
  void submit(std::function<void()> work);

 private:
  void serve();

  Mutex mutex_;
  ConditionVariable queued_;
  std::deque<std::function<void()>> queue_ ABSL_GUARDED_BY(mutex_);
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::vector<std::jthread> threads_;
};

}  // namespace slade
