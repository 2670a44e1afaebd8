#pragma once

#include <chrono>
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
  // Waking a thread takes longer than a look-up that memory answers. So while each piece of work takes less
  // than `quick`, one thread does them all, and a piece may then have to wait for one that turns out slow.
  explicit BlockingPool(unsigned threads, std::chrono::microseconds quick = {});
  // Finishes the work that is queued.
  ~BlockingPool();

  // Runs `work` on a pool thread, then continues on the calling reactor, passing on any exception.
  // Give the function a name first: GCC 12 destroys a temporary in a co_await expression twice.
  Task<> run(const std::function<void()>& work);

  // Queues `work`, which must not throw. Any thread may call it.
  void submit(std::function<void()> work);

 private:
  using Time = std::chrono::steady_clock::time_point;

  void serve();
  void wake_if_needed() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  const unsigned thread_count_;
  const std::chrono::microseconds quick_;
  Mutex mutex_;
  ConditionVariable queued_;
  std::deque<std::function<void()>> queue_ ABSL_GUARDED_BY(mutex_);
  unsigned busy_threads_ ABSL_GUARDED_BY(mutex_) = 0;
  bool is_waking_ ABSL_GUARDED_BY(mutex_) = false;
  Time last_begun_at_ ABSL_GUARDED_BY(mutex_){};
  // Rises with each slow piece and falls with each quick one, so that a thread's being preempted is forgiven.
  int slowness_ ABSL_GUARDED_BY(mutex_) = 0;
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::vector<std::jthread> threads_;
};

}  // namespace slade
