#pragma once

#include "tools/sladectl/replay/merged_traces.h"

namespace slade::evaluation {

// Traces, merged and held in memory, so that many schemes can run on one reading.
struct Workload {
  // `merged` is in order of time.
  Workload(std::size_t stream_count, std::vector<ctl::StreamRequest> merged);
  static Workload read(const std::vector<std::string>& paths);

  std::size_t streams;
  std::vector<ctl::StreamRequest> requests;
  // For each written block in turn, how many were written since its contents last were, itself included.
  // It is 0 for new contents.
  std::vector<std::uint64_t> reuse_distances;
  std::uint64_t duplicate_blocks = 0;
};

}  // namespace slade::evaluation
