#pragma once

#include <fmt/core.h>

#include <string_view>

// The log, on standard error. A thin front for spdlog, whose headers are slow to compile.
namespace slade::log {

enum class Level { debug, info, warning, error, off };

void set_level(Level least);

// Control characters in `message` are escaped, so one call is always one line.
void write(Level level, std::string_view message);

template <class... Args>
void debug(fmt::format_string<Args...> message, Args&&... args) {
  write(Level::debug, fmt::format(message, std::forward<Args>(args)...));
}
template <class... Args>
void info(fmt::format_string<Args...> message, Args&&... args) {
  write(Level::info, fmt::format(message, std::forward<Args>(args)...));
}
template <class... Args>
void warning(fmt::format_string<Args...> message, Args&&... args) {
  write(Level::warning, fmt::format(message, std::forward<Args>(args)...));
}
template <class... Args>
void error(fmt::format_string<Args...> message, Args&&... args) {
  write(Level::error, fmt::format(message, std::forward<Args>(args)...));
}

}  // namespace slade::log
