#pragma once

#include <atomic>

#include "core/base/clock.h"

namespace slade {

// When any volume was last asked for anything, to the millisecond. Thread-safe.
class RequestClock {
 public:
  explicit RequestClock(const Clock& clock) : clock_(clock) {}

  void note_request() {
    // Every reactor comes here, and would slow the others if each request wrote.
    const Clock::Time now = clock_.now();
    if (now - last_request() >= std::chrono::milliseconds(1))
      last_request_.store(now, std::memory_order_relaxed);
  }
  [[nodiscard]] Clock::Time last_request() const { return last_request_.load(std::memory_order_relaxed); }
  [[nodiscard]] Clock::Time::duration idle_time() const { return clock_.now() - last_request(); }

 private:
  const Clock& clock_;
  std::atomic<Clock::Time> last_request_{};
};

}  // namespace slade
