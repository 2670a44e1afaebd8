#include "core/dedup/slade/earnings.h"

#include <algorithm>

namespace slade {
namespace {

// Without evidence, the rate of hits is taken to fall with age, which gives LRU. That belief counts for
// this many hits.
constexpr float assumed_hits = 0.2F;
constexpr float assumed_ticks_per_age = 30;
constexpr float assumed_least_age = 64;

// Ways that earn nothing are still kept in the order of LRU, so that the cache is ready when that changes.
// This is above the belief at great ages, or else the oldest would stay because little is known of them.
float least_rate_at(float age) {
  return 0.04F / (age + 512);
}

// A span of ages, as seen by a way that enters it.
struct AgeSpan {
  float hits = 0;
  float ticks = 0;
  float survival = 1;

  [[nodiscard]] float rate() const { return hits / ticks; }
  void extend(const AgeSpan& next) {
    hits += survival * next.hits;
    ticks += survival * next.ticks;
    survival *= next.survival;
  }
};

// A positive float's bits are close to its logarithm.
Earnings::Worth worth_of(float rate) {
  constexpr float least = 0x1p-60F;
  constexpr float most = 0x1p60F;
  const auto bits = std::bit_cast<std::uint32_t>(std::clamp(rate, least, most));
  return static_cast<Earnings::Worth>((bits - std::bit_cast<std::uint32_t>(least)) >> 15);
}

}  // namespace

Earnings::Earnings(std::size_t groups) : evidence_(groups), worths_(groups) {
  for (std::size_t group = 0; group < groups; ++group) revise(group, 1, 1);
}

// From the oldest age down, each bin takes in the spans after it for as long as they raise its rate.
void Earnings::revise(std::size_t group, float gain, float memory) {
  Evidence& evidence = evidence_[group];
  std::array<AgeSpan, bins> later;
  std::size_t count = 0;
  for (std::size_t bin = bins; bin-- > 0;) {
    const float age = first_age_of(bin);
    const float rate =
        (evidence.hits[bin] + assumed_hits) /
        (evidence.ticks[bin] + assumed_hits * assumed_ticks_per_age * (age + assumed_least_age));
    const float expected = rate * (first_age_of(bin + 1) - age);
    const float survival = 1 / (1 + expected + expected * expected / 2);
    AgeSpan span{expected * (1 + expected / 2) * survival, 0, survival};
    span.ticks = span.hits / rate;
    while (count > 0 && later[count - 1].rate() > span.rate()) span.extend(later[--count]);
    later[count++] = span;
    worths_[group][bin] = worth_of(std::max(span.rate(), least_rate_at(age)) * gain);
    // Evidence that has faded to nothing is dropped, since arithmetic on tiny floats is slow.
    evidence.hits[bin] = evidence.hits[bin] > 1e-3F ? evidence.hits[bin] * memory : 0;
    evidence.ticks[bin] = evidence.ticks[bin] > 1e-3F ? evidence.ticks[bin] * memory : 0;
  }
}

}  // namespace slade
