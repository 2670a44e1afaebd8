#pragma once

#include <algorithm>
#include <cstdint>
#include <random>
#include <vector>

namespace slade {

// A uniform sample, of a fixed size, of a stream whose length is not known (Vitter's algorithm R).
class Reservoir {
 public:
  Reservoir() = default;
  explicit Reservoir(std::uint32_t capacity) : capacity_(capacity) {}

  void offer(std::uint32_t item, std::minstd_rand& random) {
    ++seen_;
    if (items_.size() < capacity_) {
      // It never holds more memory than its capacity, or than twice its contents.
      if (items_.size() == items_.capacity())
        items_.reserve(std::clamp<std::size_t>(2 * items_.size(), 1, capacity_));
      items_.push_back(item);
    } else if (const std::uint64_t place = std::uint64_t{random()} * seen_ / std::minstd_rand::modulus;
               place < capacity_) {
      items_[place] = item;
    }
  }

  [[nodiscard]] std::uint32_t seen() const { return seen_; }
  [[nodiscard]] std::uint32_t capacity() const { return capacity_; }
  [[nodiscard]] const std::vector<std::uint32_t>& items() const { return items_; }

 private:
  std::vector<std::uint32_t> items_;
  std::uint32_t capacity_ = 0;
  std::uint32_t seen_ = 0;
};

}  // namespace slade
