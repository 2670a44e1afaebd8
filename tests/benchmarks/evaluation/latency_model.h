#pragma once

#include <absl/container/flat_hash_map.h>

#include "tests/benchmarks/evaluation/disk_array.h"
#include "tools/sladectl/replay/merged_traces.h"
#include "tools/sladectl/replay/simulated_pool.h"

namespace slade::evaluation {

// Times requests on a DiskArray, with no read cache and no write buffer. A request arrives at its time in the
// trace. Each volume has a region of its own for the blocks that are kept in place, and the containers lie
// one after another in a further region. Block maps cost nothing.
class LatencyModel {
 public:
  static constexpr double hash_seconds_per_block = 32e-6;

  struct Totals {
    std::uint64_t requests = 0;
    double seconds = 0;
    // Runs of adjacent addresses, in the order of the request's blocks.
    std::uint64_t extents = 0;
  };

  void read(const ctl::StreamRequest& read);
  // As a system with no deduplication does.
  void write_in_place(const ctl::StreamRequest& write);
  // Hashes every block and transfers those that were stored. A prefetch reads a container's fingerprints from
  // the same disks, and delays the write only if that is large, as in the daemon.
  void write(const ctl::StreamRequest& write, const ctl::SimulatedPool::Write& outcome);

  [[nodiscard]] const Totals& reads() const { return reads_; }
  [[nodiscard]] const Totals& writes() const { return writes_; }

 private:
  double prefetch(double start, std::span<const ContainerId> containers);
  void serve(const ctl::TraceRequest& request, double start, std::vector<std::uint64_t> addresses);

  DiskArray disks_;
  // From a block's address in its volume's region to that in a container.
  absl::flat_hash_map<std::uint64_t, std::uint64_t> moved_;
  Totals reads_;
  Totals writes_;
};

}  // namespace slade::evaluation
