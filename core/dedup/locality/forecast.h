#pragma once

#include <algorithm>
#include <cmath>

namespace slade {

// Predicts the next value of a non-negative series by double exponential smoothing (Brown). It tunes its
// own factor (Trigg and Leach): errors that keep their sign raise it, and errors that cancel lower it.
class Forecast {
 public:
  void add(float value) {
    if (!has_value()) {
      once_ = twice_ = next_ = value;
      return;
    }
    const float error = value - next_;
    bias_ += error_smoothing * (error - bias_);
    spread_ += error_smoothing * (std::abs(error) - spread_);
    const float tracking = spread_ > 0 ? bias_ / spread_ : 0;
    const float factor = std::clamp(tracking * tracking, least_factor, most_factor);
    once_ += factor * (value - once_);
    twice_ += factor * (once_ - twice_);
    next_ = std::max(2 * once_ - twice_ + factor / (1 - factor) * (once_ - twice_), once_ / 2);
  }

  [[nodiscard]] bool has_value() const { return next_ >= 0; }
  [[nodiscard]] float next() const { return std::max(next_, 0.0F); }

 private:
  static constexpr float error_smoothing = 0.1F;
  static constexpr float least_factor = 0.05F;
  static constexpr float most_factor = 0.5F;

  float once_ = 0;
  float twice_ = 0;
  float bias_ = 0;
  float spread_ = 0;
  float next_ = -1;
};

}  // namespace slade
