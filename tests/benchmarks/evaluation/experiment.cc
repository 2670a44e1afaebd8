#include "tests/benchmarks/evaluation/experiment.h"

#include <bit>

namespace slade::evaluation {
namespace {

constexpr std::size_t timeline_moments = 96;

Moment moment_of(const ctl::SimulatedPool& pool, std::size_t streams, std::uint64_t time_ns) {
  Moment moment{time_ns, {}, {}};
  for (std::size_t stream = 0; stream < streams; ++stream) {
    moment.cache_shares.push_back(pool.result(stream).stats.view.cache_share);
    moment.thresholds.push_back(pool.threshold(stream));
  }
  return moment;
}

void count_blocks(std::span<const BlockId> stored, std::span<const std::uint64_t> distances,
                  Measurements& into) {
  for (std::size_t i = 0; i < stored.size(); ++i) {
    if (stored[i].is_hole()) {
      ++into.removed_by_distance.at(std::bit_width(distances[i] - 1));
    } else {
      ++into.peak_blocks;
    }
  }
}

}  // namespace

Measurements measure(const Workload& workload, const Scheme& scheme) {
  ctl::SimulatedPool pool(scheme.options, scheme.cache_bytes, scheme.medium, workload.streams, scheme.scope);
  LatencyModel latency;
  Measurements found;
  found.removed_by_distance.resize(std::bit_width(workload.reuse_distances.size()) + 1);
  std::span<const std::uint64_t> distances = workload.reuse_distances;
  const std::size_t between_moments = workload.requests.size() / timeline_moments + 1;
  std::size_t done = 0;
  for (const ctl::StreamRequest& next : workload.requests) {
    pool.submit(next.stream, next.request);
    if (next.request.is_write) {
      count_blocks(pool.last_write().stored, distances, found);
      distances = distances.subspan(next.request.hashes.size());
      if (scheme.is_timed) latency.write(next, pool.last_write());
    } else if (scheme.is_timed) {
      latency.read(next);
    }
    if (++done % between_moments == 0)
      found.timeline.push_back(moment_of(pool, workload.streams, next.request.time_ns));
    if (next.is_last) pool.end_stream(next.stream);
  }
  found.removed_blocks = pool.deduplicated_blocks();
  found.prefetches = pool.prefetches();
  found.mean_threshold = pool.thresholds().sum / static_cast<double>(pool.thresholds().blocks);
  found.reads = latency.reads();
  found.writes = latency.writes();
  return found;
}

Measurements measure_native(const Workload& workload) {
  LatencyModel latency;
  for (const ctl::StreamRequest& next : workload.requests) {
    if (next.request.is_write) {
      latency.write_in_place(next);
    } else {
      latency.read(next);
    }
  }
  Measurements found;
  found.peak_blocks = workload.reuse_distances.size();
  found.reads = latency.reads();
  found.writes = latency.writes();
  return found;
}

}  // namespace slade::evaluation
