#pragma once

#include <array>
#include <bit>
#include <vector>

#include "core/dedup/slade/mark.h"

namespace slade {

// Learns what a way of the cache earns, by its group and by the time since it was last used.
//
// For each group and age it counts the hits, and the time that ways have waited for them. A way's worth
// is then the best rate of hits that it can expect, over any time for which it might still be kept.
class Earnings {
 public:
  // The logarithm of a rate of hits.
  using Worth = std::uint16_t;
  static constexpr Worth worth_doubled = 256;
  // No way is worth this.
  static constexpr Worth most_worth = INT16_MAX;
  // The owner must keep ages from passing this by much, since the clock wraps.
  static constexpr Tick oldest_age = 30'000;

  explicit Earnings(std::size_t groups);
  static std::size_t memory_bytes(std::size_t groups) { return groups * (sizeof(Evidence) + sizeof(Worths)); }

  void note_hit(std::size_t group, Tick age) { ++evidence_[group].hits[bin_of(age)]; }
  void note_wait(std::size_t group, Tick age, float ticks) { evidence_[group].ticks[bin_of(age)] += ticks; }
  // Works out the group's worth anew, at `gain` blocks for a hit, and keeps `memory` of its evidence.
  void revise(std::size_t group, float gain, float memory);

  [[nodiscard]] Worth worth(std::size_t group, Tick age) const { return worth_in_bin(group, bin_of(age)); }
  [[nodiscard]] Worth worth_in_bin(std::size_t group, std::size_t bin) const { return worths_[group][bin]; }

  // The logarithm of an age in 11 bits, read from a float's exponent and first digits.
  static constexpr std::uint32_t log_of(Tick age) {
    return (std::bit_cast<std::uint32_t>(static_cast<float>(age + 2)) >> 16) % 2048;
  }
  // Two bins for each doubling.
  static constexpr std::uint32_t bin_of(Tick age) { return log_of(age) >> 6; }

 private:
  static constexpr std::size_t bins = 32;
  using Worths = std::array<Worth, bins>;
  struct Evidence {
    std::array<float, bins> hits{};
    std::array<float, bins> ticks{};
  };

  static float first_age_of(std::size_t bin) {
    return std::bit_cast<float>(static_cast<std::uint32_t>(bin + 256) << 22) - 2;
  }

  std::vector<Evidence> evidence_;
  std::vector<Worths> worths_;
};

}  // namespace slade
