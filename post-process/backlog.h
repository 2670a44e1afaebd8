#pragma once

#include <deque>
#include <optional>

#include "core/base/clock.h"
#include "core/format/records.h"

namespace slade::post {

// The stored data that waits to be merged, compressed or destaged.
struct Backlog {
  Backlog(const format::Usage& usage, format::Compression compression);

  std::uint64_t blocks = 0;
  // The same, with a block counted once for merging and once for moving.
  std::uint64_t stages = 0;
};

// How fast one worker gets something done, lately. Not thread-safe.
class WorkRate {
 public:
  void add(std::uint64_t blocks, std::chrono::duration<double> taken);
  // None until it has done any.
  [[nodiscard]] std::optional<double> blocks_per_second() const;

 private:
  double blocks_ = 0;
  double seconds_ = 0;
};

// Whether a backlog has only grown for an hour. Not thread-safe.
class BacklogTrend {
 public:
  // Call it often.
  void note(std::uint64_t blocks, Clock::Time now);
  [[nodiscard]] bool has_only_grown() const;

 private:
  struct Sample {
    Clock::Time time;
    std::uint64_t blocks = 0;
  };

  // Since it last fell, and back to just over an hour ago.
  std::deque<Sample> samples_;
  std::uint64_t latest_blocks_ = 0;
};

}  // namespace slade::post
