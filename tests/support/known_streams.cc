#include "tests/support/known_streams.h"

#include <chrono>
#include <cmath>

#include "core/dedup/locality/reservoir.h"
#include "core/dedup/locality/unseen.h"

namespace slade::test {
namespace {

double median(std::vector<double> values) {
  std::sort(values.begin(), values.end());
  return values[values.size() / 2];
}

double count_distinct(std::vector<std::uint32_t> items) {
  std::sort(items.begin(), items.end());
  return static_cast<double>(std::unique(items.begin(), items.end()) - items.begin());
}

}  // namespace

std::vector<std::uint32_t> KnownStream::generate(std::uint32_t blocks, std::uint32_t seed) const {
  std::vector<std::uint32_t> items(blocks);
  std::vector<double> weights(std::max<std::size_t>(std::lround(universe_per_block * blocks), 1));
  if (shape == Shape::cyclic) {
    for (std::uint32_t i = 0; i < blocks; ++i) items[i] = i % weights.size();
    return items;
  }
  for (std::size_t rank = 0; rank < weights.size(); ++rank) weights[rank] = std::pow(rank + 1, -exponent);
  std::discrete_distribution<std::uint32_t> draw(weights.begin(), weights.end());
  std::mt19937 random(seed);
  for (std::uint32_t& item : items) item = draw(random);
  return items;
}

std::vector<KnownStream> known_streams() {
  using Shape = KnownStream::Shape;
  return {{"uniform over 10N", Shape::uniform, 10},  {"uniform over N", Shape::uniform, 1},
          {"uniform over N/5", Shape::uniform, 0.2}, {"uniform over N/100", Shape::uniform, 0.01},
          {"Zipf 1.0 over N", Shape::zipf, 1, 1},    {"Zipf 1.0 over N/10", Shape::zipf, 0.1, 1},
          {"Zipf 0.8 over N", Shape::zipf, 1, 0.8},  {"Zipf 1.2 over N", Shape::zipf, 1, 1.2},
          {"each twice", Shape::cyclic, 0.5},        {"each five times", Shape::cyclic, 0.2},
          {"all unique", Shape::cyclic, 1},          {"all equal", Shape::cyclic, 0}};
}

EstimateQuality judge_estimator(const KnownStream& stream, std::uint32_t blocks, std::uint32_t seeds) {
  std::vector<double> errors;
  std::vector<double> scaled_errors;
  std::vector<double> times;
  for (std::uint32_t seed = 1; seed <= seeds; ++seed) {
    const std::vector<std::uint32_t> items = stream.generate(blocks, seed);
    Reservoir sample(blocks * 15 / 100);
    std::minstd_rand random(seed);
    for (const std::uint32_t item : items) sample.offer(item, random);

    const auto start = std::chrono::steady_clock::now();
    const double estimate = estimate_distinct(frequency_histogram(sample.items()), blocks);
    times.push_back(
        std::chrono::duration<double, std::milli>(std::chrono::steady_clock::now() - start).count());
    const double truth = count_distinct(items);
    errors.push_back(std::abs(estimate / truth - 1));
    scaled_errors.push_back(
        std::abs(count_distinct(sample.items()) * blocks / sample.capacity() / truth - 1));
  }
  return {median(errors), median(scaled_errors), median(times)};
}

}  // namespace slade::test
