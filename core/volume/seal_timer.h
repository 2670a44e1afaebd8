#pragma once

#include <algorithm>
#include <atomic>

#include "core/base/clock.h"
#include "core/base/units.h"

namespace slade {

// Says when a volume's open container should be sealed, so that background work can have it. That is soon
// after the last write. But a quiet guest would then get a container for every few blocks, so each small one
// that ends this way makes the next wait twice as long. One thread changes it, and any may ask.
class SealTimer {
 public:
  // `open_blocks` are in the open container after the write.
  void note_write(Clock::Time now, std::uint32_t open_blocks) {
    if (!is_running() || open_blocks < open_blocks_) opened_at_ = now;
    if (open_blocks >= enough_blocks || open_blocks < open_blocks_) patience_ = least_patience;
    open_blocks_ = open_blocks;
    due_at_.store(std::min(now + patience_, opened_at_ + longest_open), std::memory_order_relaxed);
  }

  void note_sealed(Clock::Time now) {
    if (is_due(now) && open_blocks_ > 0 && open_blocks_ < enough_blocks)
      patience_ = std::min(2 * patience_, longest_open);
    open_blocks_ = 0;
    due_at_.store(Clock::Time::max(), std::memory_order_relaxed);
  }

  // Whether anything has been written since the last seal.
  [[nodiscard]] bool is_running() const {
    return due_at_.load(std::memory_order_relaxed) != Clock::Time::max();
  }
  [[nodiscard]] bool is_due(Clock::Time now) const { return now >= due_at_.load(std::memory_order_relaxed); }

 private:
  static constexpr std::chrono::seconds least_patience{5};
  static constexpr std::chrono::seconds longest_open{300};
  static constexpr std::uint32_t enough_blocks = container_slots / 4;

  std::atomic<Clock::Time> due_at_{Clock::Time::max()};
  Clock::Time opened_at_{};
  std::chrono::seconds patience_ = least_patience;
  std::uint32_t open_blocks_ = 0;
};

}  // namespace slade
