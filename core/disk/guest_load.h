#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>

namespace slade {

// Finds, period by period, how long the guest that waited most for its disk has waited. That rises both with
// its requests and with their latency. Thread-safe, and so cheap that races may cost it a little accuracy.
class GuestLoad {
 public:
  // What one guest has waited. It belongs to one thread.
  struct Account {
    std::uint32_t period = 0;
    std::chrono::nanoseconds waited{};
  };

  void add_request(Account& account, std::chrono::nanoseconds taken) {
    if (const std::uint32_t period = period_.load(std::memory_order_relaxed); account.period != period)
      account = {period};
    account.waited += taken + time_on_the_way;
    if (account.waited > longest_.load(std::memory_order_relaxed) + precision)
      longest_.store(account.waited, std::memory_order_relaxed);
  }

  std::chrono::nanoseconds end_period() {
    period_.fetch_add(1, std::memory_order_relaxed);
    return longest_.exchange({}, std::memory_order_relaxed);
  }

 private:
  // A request also waits in sockets and for cores, where the daemon cannot time it.
  static constexpr std::chrono::microseconds time_on_the_way{100};
  static constexpr std::chrono::milliseconds precision{1};

  std::atomic<std::uint32_t> period_ = 0;
  std::atomic<std::chrono::nanoseconds> longest_{};
};

}  // namespace slade
