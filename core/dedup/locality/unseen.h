#pragma once

#include <cstdint>
#include <map>
#include <span>

namespace slade {

// The fingerprint frequency histogram: for each frequency, how many fingerprints occur that often.
using FrequencyHistogram = std::map<std::uint64_t, std::uint64_t>;

FrequencyHistogram frequency_histogram(std::span<const std::uint32_t> sample);

// Estimates how many distinct fingerprints there are among `population`, given the histogram of a uniform
// sample of them (Valiant and Valiant's unseen estimator). It solves a linear programme, so it does not
// belong on a reactor.
double estimate_distinct(const FrequencyHistogram& sample, std::uint64_t population);

}  // namespace slade
