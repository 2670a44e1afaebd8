#include "tools/sladectl/top.h"

#include <poll.h>
#include <sys/ioctl.h>
#include <termios.h>
#include <unistd.h>

#include <iostream>
#include <map>
#include <nlohmann/json.hpp>
#include <utility>

#include "core/base/error.h"
#include "core/base/text.h"
#include "tools/sladectl/reports.h"
#include "tools/sladectl/table.h"

namespace slade::ctl {
namespace {

struct Sample {
  Json stats;
  std::chrono::steady_clock::time_point taken_at = std::chrono::steady_clock::now();
};

Sample take_sample(const std::filesystem::path& pool) {
  return {ask_daemon(pool, {{"command", "stats"}, {"commit", false}}, std::chrono::seconds(10))};
}

// How one volume's counters have moved. They start again with the daemon.
struct Interval {
  const Json& before;
  const Json& after;
  double seconds;

  [[nodiscard]] double rise(const char* kind, const char* key) const {
    const auto in = [&](const Json& volume) { return volume.at("requests").at(kind).at(key).get<double>(); };
    return std::max(in(after)-in(before), 0.0);
  }
  [[nodiscard]] double requests() const {
    return rise("read", "count") + rise("write", "count") + rise("flush", "count") + rise("clear", "count");
  }
  [[nodiscard]] std::string rate(const char* kind) const {
    return fmt::format("{:.0f}", rise(kind, "count") / seconds);
  }
  [[nodiscard]] std::string bandwidth(const char* kind) const {
    return format_size(static_cast<std::uint64_t>(rise(kind, "bytes") / seconds));
  }
  [[nodiscard]] std::string latency(const char* kind) const {
    return rise(kind, "count") == 0
               ? "-"
               : fmt::format("{:.2f}", 1000 * rise(kind, "seconds") / rise(kind, "count"));
  }
  [[nodiscard]] std::vector<std::string> row() const {
    const auto fraction = [&](const char* key) {
      return after.value(key, Json()).is_null() ? "-" : percentage(after.at(key), 1);
    };
    return {after.at("name"), rate("read"),         bandwidth("read"),   latency("read"),
            rate("write"),    bandwidth("write"),   latency("write"),    rate("flush"),
            latency("flush"), fraction("hit_rate"), fraction("locality")};
  }
};

std::string screen_of(const Sample& before, const Sample& after) {
  std::map<std::string, Json> earlier;
  for (const Json& volume : volumes_and_snapshots(before.stats)) earlier[volume.at("name")] = volume;
  std::multimap<double, std::vector<std::string>, std::greater<>> rows;
  for (const Json& volume : volumes_and_snapshots(after.stats)) {
    const Interval interval{earlier.emplace(volume.at("name"), volume).first->second, volume,
                            std::chrono::duration<double>(after.taken_at - before.taken_at).count()};
    const bool is_snapshot = !volume.contains("locality");
    if (!is_snapshot || volume.at("connections") > 0) rows.emplace(interval.requests(), interval.row());
  }
  Table table("lrrrrrrrrrr");
  table.add({"VOLUME", "READS/S", "READ/S", "MS", "WRITES/S", "WRITTEN/S", "MS", "FLUSHES/S", "MS", "INLINE",
             "LOCALITY"});
  for (const auto& [requests, row] : rows) table.add(row);
  return one_line_report(after.stats) + alerts_report(after.stats.at("pool")) + '\n' + table.render();
}

// The terminal, taken over. Ctrl-C arrives as a key, so that it is always given back.
class Terminal {
 public:
  Terminal() {
    tcgetattr(STDIN_FILENO, &saved_);
    termios keys = saved_;
    keys.c_lflag &= ~static_cast<tcflag_t>(ICANON | ECHO | ISIG);
    tcsetattr(STDIN_FILENO, TCSANOW, &keys);
    std::cout << "\x1b[?1049h" << std::flush;
  }
  Terminal(Terminal&&) = delete;
  ~Terminal() {
    std::cout << "\x1b[?1049l" << std::flush;
    tcsetattr(STDIN_FILENO, TCSANOW, &saved_);
  }

  static void show(std::string_view screen) {
    winsize size{};
    if (ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) != 0 || size.ws_row == 0) size = {24, 120};
    std::cout << "\x1b[H";
    for (unsigned row = 1; row < size.ws_row && !screen.empty(); ++row) {
      const std::size_t end = std::min(screen.find('\n'), screen.size() - 1);
      std::cout << clipped(screen.substr(0, end), size.ws_col - 1) << "\x1b[K\n";
      screen.remove_prefix(end + 1);
    }
    std::cout << "\x1b[J" << std::flush;
  }

  static bool is_told_to_quit_within(int milliseconds) {
    pollfd keyboard{STDIN_FILENO, POLLIN, 0};
    char key = 0;
    return poll(&keyboard, 1, milliseconds) > 0 &&
           (read(STDIN_FILENO, &key, 1) != 1 || key == 'q' || key == '\x03' || key == '\x04');
  }

 private:
  termios saved_{};
};

}  // namespace

void show_top(const std::filesystem::path& pool, const TopOptions& options) {
  const auto milliseconds = static_cast<int>(1000 * options.interval_seconds);
  Sample last = take_sample(pool);
  const auto next_screen = [&] {
    const Sample before = std::exchange(last, take_sample(pool));
    return screen_of(before, last);
  };
  if (options.screens || isatty(STDIN_FILENO) == 0 || isatty(STDOUT_FILENO) == 0) {
    for (unsigned shown = 0; shown < options.screens.value_or(1); ++shown) {
      poll(nullptr, 0, milliseconds);
      std::cout << (shown > 0 ? "\n" : "") << next_screen() << std::flush;
    }
    return;
  }
  const Terminal terminal;
  do {
    try {
      Terminal::show(next_screen());
    } catch (const Error& error) {
      Terminal::show(printable(error.what()) + '\n');
    }
  } while (!Terminal::is_told_to_quit_within(milliseconds));
}

}  // namespace slade::ctl
