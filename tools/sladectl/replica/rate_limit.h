#pragma once

#include <algorithm>
#include <chrono>
#include <thread>

#include "tools/sladectl/replica/frames.h"

namespace slade::ctl {

// Passes bytes on to `write` at no more than that rate, in small pieces. 0 is no limit.
inline FrameWriter::Write with_rate_limit(FrameWriter::Write write, std::uint64_t bytes_per_second) {
  using Clock = std::chrono::steady_clock;
  if (bytes_per_second == 0) return write;
  return [write = std::move(write), bytes_per_second, next = Clock::now()](std::string_view bytes) mutable {
    // A pause earns this much, which makes up for the work between two writes.
    constexpr std::chrono::milliseconds most_credit{100};
    while (!bytes.empty()) {
      const std::string_view piece = bytes.substr(0, bytes_per_second / 20 + 1);
      next = std::max(next, Clock::now() - most_credit) +
             std::chrono::nanoseconds(piece.size() * 1'000'000'000 / bytes_per_second);
      std::this_thread::sleep_until(next);
      write(piece);
      bytes.remove_prefix(piece.size());
    }
  };
}

}  // namespace slade::ctl
