#include "tests/benchmarks/evaluation/workload.h"

#include <absl/container/flat_hash_map.h>

#include <utility>

namespace slade::evaluation {

Workload::Workload(std::size_t stream_count, std::vector<ctl::StreamRequest> merged)
    : streams(stream_count), requests(std::move(merged)) {
  absl::flat_hash_map<ctl::TraceHash, std::uint64_t> last_written;
  for (const ctl::StreamRequest& next : requests) {
    if (!next.request.is_write) continue;
    for (const ctl::TraceHash& hash : next.request.hashes) {
      const std::uint64_t now = reuse_distances.size() + 1;
      const std::uint64_t last = std::exchange(last_written[hash], now);
      reuse_distances.push_back(last == 0 ? 0 : now - last);
    }
  }
  duplicate_blocks = reuse_distances.size() - last_written.size();
}

Workload Workload::read(const std::vector<std::string>& paths) {
  ctl::MergedTraces traces(paths);
  std::vector<ctl::StreamRequest> merged;
  while (std::optional<ctl::StreamRequest> next = traces.next()) merged.push_back(std::move(*next));
  return {paths.size(), std::move(merged)};
}

}  // namespace slade::evaluation
