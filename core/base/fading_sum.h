#pragma once

#include <cmath>

#include "core/base/clock.h"

namespace slade {

// A sum in which each amount counts half as much after each half-life. Not thread-safe.
class FadingSum {
 public:
  explicit FadingSum(std::chrono::duration<double> half_life) : half_life_(half_life) {}

  void add(double amount, Clock::Time now) {
    sum_ = at(now) + amount;
    updated_ = std::max(updated_, now);
  }
  [[nodiscard]] double at(Clock::Time now) const {
    return now <= updated_ ? sum_ : sum_ * std::exp2(-((now - updated_) / half_life_));
  }

 private:
  std::chrono::duration<double> half_life_;
  double sum_ = 0;
  Clock::Time updated_{};
};

}  // namespace slade
