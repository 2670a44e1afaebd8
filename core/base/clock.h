#pragma once

#include <chrono>

#include "core/base/units.h"

namespace slade {

// The time by which the engine judges idleness. Tests substitute one that they advance.
class Clock {
 public:
  using Time = std::chrono::steady_clock::time_point;

  virtual ~Clock() = default;
  [[nodiscard]] virtual Time now() const { return std::chrono::steady_clock::now(); }
  // By the calendar, which outlasts a restart, and may be wrong.
  [[nodiscard]] virtual std::uint64_t seconds_since_1970() const {
    const auto since_1970 = std::chrono::system_clock::now().time_since_epoch();
    return static_cast<std::uint64_t>(std::chrono::floor<std::chrono::seconds>(since_1970).count());
  }
  [[nodiscard]] Day today() const {
    return static_cast<Day>(seconds_since_1970() / std::chrono::seconds(std::chrono::days(1)).count());
  }
};

}  // namespace slade
