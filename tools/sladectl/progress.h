#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>

namespace slade::ctl {

// Shows on standard error how far a long job has come: on a terminal in one line that is erased at the
// end, and elsewhere in a line every ten seconds. A short job shows nothing.
class Progress {
 public:
  explicit Progress(std::string verb);
  ~Progress();

  void show(std::uint64_t done_bytes, std::optional<std::uint64_t> total_bytes);

 private:
  using Clock = std::chrono::steady_clock;

  std::string verb_;

  bool is_terminal_;
  Clock::duration period_;
  Clock::time_point started_ = Clock::now();
  Clock::time_point last_shown_ = started_;
};

}  // namespace slade::ctl
