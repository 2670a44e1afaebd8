#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdint>

namespace slade {

// Counts the blocks that guests store, and holds all writers together to the pace that it is given.
// Thread-safe.
class WritePace {
 public:
  // Zero lets them run.
  void set_time_per_block(std::chrono::nanoseconds time) { time_per_block_ = time; }
  [[nodiscard]] bool is_slowing() const { return time_per_block_.load().count() > 0; }
  [[nodiscard]] std::uint64_t stored_blocks() const { return stored_blocks_; }

  // How long a writer must wait before it stores more.
  [[nodiscard]] std::chrono::nanoseconds delay() const {
    if (!is_slowing()) return {};
    const std::chrono::nanoseconds ahead = paid_at_.load() - Time::clock::now();
    return ahead < shortest_delay ? std::chrono::nanoseconds() : std::min(ahead, longest_delay);
  }

  void charge(std::uint32_t blocks) {
    stored_blocks_.fetch_add(blocks, std::memory_order_relaxed);
    const std::chrono::nanoseconds cost = blocks * time_per_block_.load();
    if (cost.count() == 0) return;
    const Time now = Time::clock::now();
    for (Time paid = paid_at_;
         !paid_at_.compare_exchange_weak(paid, std::min(std::max(paid, now) + cost, now + longest_delay));)
      continue;
  }

 private:
  using Time = std::chrono::steady_clock::time_point;

  static constexpr std::chrono::nanoseconds shortest_delay = std::chrono::milliseconds(1);
  static constexpr std::chrono::nanoseconds longest_delay = std::chrono::seconds(1);

  std::atomic<std::chrono::nanoseconds> time_per_block_{};
  std::atomic<Time> paid_at_{};
  std::atomic<std::uint64_t> stored_blocks_ = 0;
};

}  // namespace slade
