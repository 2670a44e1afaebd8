#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <thread>

#include "core/pool.h"
#include "post-process/schedule.h"

namespace slade::post {

// The thread that does a pool's background work. Thread-safe.
class Worker {
 public:
  Worker(Pool& pool, Schedule schedule);
  ~Worker();

  // Does all the work that is pending now, on the calling thread, and returns when it is committed.
  void optimize();
  // Ends the work after the batch under way. optimize() then throws ESHUTDOWN.
  void interrupt();
  // Throws ESHUTDOWN after that.
  void require_running() const;

 private:
  void run();
  // Returns whether to go on without a pause.
  bool step();
  std::optional<ContainerId> merge(ContainerId from, ContainerId to);
  void free_space_now();

  Pool& pool_;
  const Schedule schedule_;
  Clock::Time last_batch_;
  ContainerId cursor_{};

  std::mutex merging_;
  std::atomic<int> optimizers_ = 0;

  std::mutex mutex_;
  std::condition_variable interrupted_;
  std::atomic<bool> stopping_ = false;
  // Where writers that have run out of space wait, one after another.
  const std::function<void()> urgent_work_ = [this] { free_space_now(); };
  BlockingPool urgent_{1};
  std::thread thread_;
};

}  // namespace slade::post
