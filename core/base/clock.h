#pragma once

#include <chrono>

namespace slade {

// The time by which the engine judges idleness. Tests substitute one that they advance.
class Clock {
 public:
  using Time = std::chrono::steady_clock::time_point;

  virtual ~Clock() = default;
  [[nodiscard]] virtual Time now() const { return std::chrono::steady_clock::now(); }
};

}  // namespace slade
