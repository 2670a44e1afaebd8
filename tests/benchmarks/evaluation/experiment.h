#pragma once

#include "tests/benchmarks/evaluation/latency_model.h"
#include "tests/benchmarks/evaluation/workload.h"

namespace slade::evaluation {

// One way to store a workload. Pure post-processing is the policy "none".
struct Scheme {
  InlineOptions options;
  std::size_t cache_bytes = 0;
  format::Medium medium = format::Medium::hdd;
  ctl::SimulatedPool::ThresholdScope scope = ctl::SimulatedPool::ThresholdScope::stream;
  bool is_timed = false;
};

// The state after a part of the workload.
struct Moment {
  std::uint64_t time_ns = 0;
  // These two have one item for each stream.
  std::vector<double> cache_shares;
  std::vector<std::uint32_t> thresholds;
};

struct Measurements {
  std::uint64_t removed_blocks = 0;
  // What the disks must hold if the background phase runs only afterwards.
  std::uint64_t peak_blocks = 0;
  std::uint64_t prefetches = 0;
  double mean_threshold = 0;
  // Item i counts the removed blocks whose reuse distance is above 2^(i-1), and at most 2^i.
  std::vector<std::uint64_t> removed_by_distance;
  std::vector<Moment> timeline;
  // Zero unless the scheme is timed.
  LatencyModel::Totals reads;
  LatencyModel::Totals writes;
};

// Runs the workload through the daemon's inline phase.
Measurements measure(const Workload& workload, const Scheme& scheme);
// Times it with no deduplication: nothing is hashed, and every block is written in place.
Measurements measure_native(const Workload& workload);

}  // namespace slade::evaluation
