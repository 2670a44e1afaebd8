#include "core/dedup/sequence_threshold.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

namespace slade {

void AdaptiveThreshold::Histogram::add(std::uint64_t length) {
  if (length > 0) ++bins[std::min<std::uint64_t>(length, longest) - 1];
}

double AdaptiveThreshold::Histogram::count() const {
  return static_cast<double>(std::accumulate(bins.begin(), bins.end(), std::uint64_t{0}));
}

double AdaptiveThreshold::Histogram::mean(double otherwise) const {
  double total = 0;
  for (std::size_t bin = 0; bin < bins.size(); ++bin) total += static_cast<double>((bin + 1) * bins[bin]);
  return total > 0 ? total / count() : otherwise;
}

void AdaptiveThreshold::note_read(std::uint64_t blocks) {
  reads_.add(blocks);
  count_request();
}

void AdaptiveThreshold::note_write(std::uint64_t blocks, std::uint64_t deduplicated) {
  ++writes_;
  written_ += blocks;
  deduplicated_ += deduplicated;
  count_request();
}

void AdaptiveThreshold::count_request() {
  if (++requests_ >= requests_between_updates) update();
}

void AdaptiveThreshold::update() {
  const double read_share = reads_.count() / (reads_.count() + static_cast<double>(writes_));
  const double balance = (1 - read_share) * duplicate_runs_.mean(value_) + read_share * reads_.mean(0);
  value_ = static_cast<std::uint32_t>(std::lround(balance));

  // The stream has changed its ways if its ratio has halved, and the histograms then mislead.
  if (written_ > 0) {
    const double ratio = static_cast<double>(deduplicated_) / static_cast<double>(written_);
    if (2 * ratio < std::exchange(last_ratio_, ratio)) {
      duplicate_runs_ = reads_ = {};
      writes_ = 0;
    }
  }
  requests_ = 0;
  written_ = deduplicated_ = 0;
}

}  // namespace slade
