#include "tools/sladectl/progress.h"

#include <fmt/core.h>
#include <unistd.h>

#include <iostream>

#include "core/base/text.h"

namespace slade::ctl {
namespace {

constexpr int bar_width = 20;
constexpr const char* erase_line = "\r\x1b[K";

}  // namespace

Progress::Progress(std::string verb)
    : verb_(std::move(verb)),
      is_terminal_(isatty(STDERR_FILENO) == 1),
      period_(std::chrono::milliseconds(is_terminal_ ? 200 : 10'000)) {}

Progress::~Progress() {
  if (is_terminal_ && last_shown_ != started_) std::cerr << erase_line;
}

void Progress::show(std::uint64_t done_bytes, std::optional<std::uint64_t> total_bytes) {
  const Clock::time_point now = Clock::now();
  if (now - last_shown_ < period_) return;
  last_shown_ = now;
  std::string line = done_bytes == 0 ? verb_ + "..." : fmt::format("{}: {}", verb_, format_size(done_bytes));
  if (total_bytes && done_bytes > 0 && done_bytes <= *total_bytes) {
    const double fraction = static_cast<double>(done_bytes) / static_cast<double>(*total_bytes);
    const double seconds_left = std::chrono::duration<double>(now - started_).count() * (1 / fraction - 1);
    line += fmt::format(" of {}, {:.0f} %, {:.0f} s left", format_size(*total_bytes), 100 * fraction,
                        seconds_left);
    if (is_terminal_)
      line = fmt::format("[{:<{}}] {}", std::string(static_cast<std::size_t>(fraction * bar_width), '#'),
                         bar_width, line);
  }
  std::cerr << (is_terminal_ ? erase_line + line : line + '\n');
}

}  // namespace slade::ctl
