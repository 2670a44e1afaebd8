#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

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

  std::mutex mutex_;
  std::condition_variable queued_;
  std::deque<std::function<void()>> queue_;
  bool stopping_ = false;
  std::vector<std::jthread> threads_;
};

}  // namespace slade
