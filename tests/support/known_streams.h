#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace slade::test {

// A synthetic stream of fingerprints, whose distinct count can be checked.
struct KnownStream {
  enum class Shape { uniform, zipf, cyclic };

  std::string name;
  Shape shape;
  double universe_per_block = 1;
  double exponent = 0;  // of Zipf's law

  [[nodiscard]] std::vector<std::uint32_t> generate(std::uint32_t blocks, std::uint32_t seed) const;
};

std::vector<KnownStream> known_streams();

// Medians, over several seeds, for a reservoir of 15 %.
struct EstimateQuality {
  double error = 0;  // relative
  double error_of_scaling_up = 0;
  double milliseconds = 0;
};
EstimateQuality judge_estimator(const KnownStream& stream, std::uint32_t blocks, std::uint32_t seeds);

}  // namespace slade::test
