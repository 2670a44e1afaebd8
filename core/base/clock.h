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
  [[nodiscard]] virtual Day today() const {
    const auto since_1970 = std::chrono::system_clock::now().time_since_epoch();
    return static_cast<Day>(std::chrono::floor<std::chrono::days>(since_1970).count());
  }
};

}  // namespace slade
