#pragma once

#include <bit>
#include <cstddef>
#include <vector>

namespace slade {

// Lays weights end to end as segments, and finds the one that holds a point, in logarithmic time.
class SegmentTree {
 public:
  explicit SegmentTree(std::size_t segments) : sums_(2 * std::bit_ceil(segments)) {}
  static std::size_t memory_bytes(std::size_t segments) {
    return 2 * std::bit_ceil(segments) * sizeof(float);
  }

  void set(std::size_t segment, float weight) {
    std::size_t node = sums_.size() / 2 + segment;
    sums_[node] = weight;
    for (node /= 2; node > 0; node /= 2) sums_[node] = sums_[2 * node] + sums_[2 * node + 1];
  }

  // The segment at `fraction` of the total length, which must not be zero. Never an empty segment.
  [[nodiscard]] std::size_t at(float fraction) const {
    float point = fraction * sums_[1];
    std::size_t node = 1;
    while (node < sums_.size() / 2) {
      node *= 2;
      if (point >= sums_[node] && sums_[node + 1] > 0) point -= sums_[node++];
    }
    return node - sums_.size() / 2;
  }

 private:
  std::vector<float> sums_;
};

}  // namespace slade
