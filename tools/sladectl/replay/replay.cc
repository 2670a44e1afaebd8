#include "tools/sladectl/replay/replay.h"

#include <absl/container/flat_hash_set.h>

#include <iostream>
#include <nlohmann/json.hpp>
#include <queue>

#include "core/base/error.h"
#include "core/base/text.h"
#include "tools/sladectl/daemon_client.h"
#include "tools/sladectl/progress.h"
#include "tools/sladectl/replay/simulated_pool.h"
#include "tools/sladectl/reports.h"

namespace slade::ctl {
namespace {

class Replay {
 public:
  explicit Replay(const ReplayOptions& options) : options_(options), policies_(options.policies) {
    if (policies_.empty()) policies_.assign(cache_policy_names().begin(), cache_policy_names().end() - 1);
    for (const std::string& path : options.traces) readers_.emplace_back(path);
    for (const std::string& policy : policies_) {
      pools_.emplace_back(InlineOptions{policy, options.threshold}, options.cache_bytes, options.medium,
                          readers_.size());
    }
    streams_.resize(readers_.size());
  }

  void run() {
    Progress progress("Replaying");
    const std::optional<std::uint64_t> total = total_bytes();
    for (std::size_t stream = 0; stream < readers_.size(); ++stream) {
      advance(stream);
      if (!streams_[stream].next)
        std::cerr << "sladectl: " << printable(options_.traces[stream]) << " has no records\n";
    }
    while (!by_time_.empty()) {
      const std::size_t stream = by_time_.top().second;
      by_time_.pop();
      count(streams_[stream]);
      for (SimulatedPool& pool : pools_) pool.submit(stream, *streams_[stream].next);
      advance(stream);
      progress.show(bytes_read_, total);
    }
  }

  // The top level speaks for the first policy.
  [[nodiscard]] Json results() const {
    Json results;
    results["policy"] = policies_.front();
    results["cache_bytes"] = options_.cache_bytes;
    results["threshold"] = options_.threshold ? Json(*options_.threshold) : Json("adaptive");
    results["read_blocks"] = read_blocks_;
    results["written_blocks"] = written_blocks_;
    results["duplicate_blocks"] = written_blocks_ - seen_.size();
    results["inline_deduplicated_blocks"] = pools_.front().deduplicated_blocks();
    for (std::size_t i = 0; i < pools_.size(); ++i) results["policies"].push_back(result_of(i));
    return results;
  }

 private:
  struct Stream {
    std::optional<TraceRequest> next;
    std::uint64_t written_blocks = 0;
  };
  using Turn = std::pair<std::uint64_t, std::size_t>;

  [[nodiscard]] std::optional<std::uint64_t> total_bytes() const {
    std::uint64_t total = 0;
    for (const TraceReader& reader : readers_) {
      if (!reader.size_bytes()) return std::nullopt;
      total += *reader.size_bytes();
    }
    return total;
  }

  void advance(std::size_t stream) {
    bytes_read_ -= readers_[stream].bytes_read();
    streams_[stream].next = readers_[stream].next_request();
    bytes_read_ += readers_[stream].bytes_read();
    if (streams_[stream].next) {
      by_time_.emplace(streams_[stream].next->time_ns, stream);
    } else {
      for (SimulatedPool& pool : pools_) pool.end_stream(stream);
    }
  }

  void count(Stream& stream) {
    const std::vector<TraceHash>& hashes = stream.next->hashes;
    (stream.next->is_write ? written_blocks_ : read_blocks_) += hashes.size();
    if (!stream.next->is_write) return;
    stream.written_blocks += hashes.size();
    seen_.insert(hashes.begin(), hashes.end());
  }

  [[nodiscard]] Json result_of(std::size_t policy) const {
    const SimulatedPool& pool = pools_[policy];
    Json result;
    result["policy"] = policies_[policy];
    result["inline_deduplicated_blocks"] = pool.deduplicated_blocks();
    result["prefetches"] = pool.prefetches();
    result["peak_cache_bytes"] = pool.peak_cache_bytes();
    for (std::size_t stream = 0; stream < streams_.size(); ++stream) {
      const SimulatedPool::StreamResult own = pool.result(stream);
      const std::optional<double> locality = own.stats.view.locality;
      result["streams"].push_back({{"written_blocks", streams_[stream].written_blocks},
                                   {"inline_deduplicated_blocks", own.deduplicated_blocks},
                                   {"locality", locality ? Json(*locality) : Json()},
                                   {"cache_share", own.stats.view.cache_share},
                                   {"threshold", own.stats.threshold}});
    }
    return result;
  }

  const ReplayOptions& options_;
  std::vector<std::string> policies_;
  std::deque<TraceReader> readers_;
  std::deque<SimulatedPool> pools_;
  std::vector<Stream> streams_;
  std::priority_queue<Turn, std::vector<Turn>, std::greater<>> by_time_;
  absl::flat_hash_set<TraceHash> seen_;
  std::uint64_t bytes_read_ = 0;
  std::uint64_t read_blocks_ = 0;
  std::uint64_t written_blocks_ = 0;
};

}  // namespace

void replay(const ReplayOptions& options) {
  Replay session(options);
  session.run();
  const Json results = session.results();
  std::cout << (options.json ? results.dump(2) + '\n' : replay_report(results));
}

}  // namespace slade::ctl
