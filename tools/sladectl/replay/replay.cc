#include "tools/sladectl/replay/replay.h"

#include <iostream>
#include <nlohmann/json.hpp>

#include "core/base/error.h"
#include "core/base/text.h"
#include "tools/sladectl/daemon_client.h"
#include "tools/sladectl/progress.h"
#include "tools/sladectl/replay/belady.h"
#include "tools/sladectl/replay/merged_traces.h"
#include "tools/sladectl/replay/simulated_pool.h"
#include "tools/sladectl/reports.h"

namespace slade::ctl {
namespace {

Json thresholds_json(const SimulatedPool::Thresholds& thresholds) {
  if (thresholds.blocks == 0) return {};
  return {{"least", thresholds.least},
          {"mean", thresholds.sum / static_cast<double>(thresholds.blocks)},
          {"most", thresholds.most}};
}

class Replay {
 public:
  explicit Replay(const ReplayOptions& options)
      : options_(options),
        policies_(options.policies),
        traces_(options.traces),
        belady_(lru_entries(options.cache_bytes)),
        written_by_stream_(options.traces.size()) {
    if (policies_.empty()) policies_.assign(cache_policy_names().begin(), cache_policy_names().end() - 1);
    for (const std::string& policy : policies_) {
      pools_.emplace_back(InlineOptions{policy, options.threshold, {}, rule_of(policy)}, options.cache_bytes,
                          options.medium, options.traces.size());
    }
  }

  void run() {
    Progress progress("Replaying");
    const std::optional<std::uint64_t> total = traces_.total_bytes();
    for (std::size_t stream = 0; stream < options_.traces.size(); ++stream) {
      if (traces_.has_ended(stream))
        std::cerr << "sladectl: " << printable(options_.traces[stream]) << " has no records\n";
    }
    while (const std::optional<StreamRequest> next = traces_.next()) {
      count(*next);
      for (SimulatedPool& pool : pools_) {
        pool.submit(next->stream, next->request);
        if (next->is_last) pool.end_stream(next->stream);
      }
      progress.show(traces_.bytes_read(), total);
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
    results["duplicate_blocks"] = written_blocks_ - belady_.distinct_blocks();
    results["inline_deduplicated_blocks"] = pools_.front().deduplicated_blocks();
    for (std::size_t i = 0; i < pools_.size(); ++i) results["policies"].push_back(result_of(i));
    results["belady"] = {
        {"entries", belady_.entries()}, {"threshold", 1}, {"inline_deduplicated_blocks", belady_.hits()}};
    return results;
  }

 private:
  [[nodiscard]] RunRuleKind rule_of(const std::string& policy) const {
    if (options_.rule.empty()) return own_run_rule(policies_.front());
    if (options_.rule == "own") return own_run_rule(policy);
    return options_.rule == "capped" ? RunRuleKind::capped : RunRuleKind::plain;
  }

  void count(const StreamRequest& next) {
    const std::vector<TraceHash>& hashes = next.request.hashes;
    (next.request.is_write ? written_blocks_ : read_blocks_) += hashes.size();
    if (!next.request.is_write) return;
    written_by_stream_[next.stream] += hashes.size();
    belady_.write(hashes);
  }

  [[nodiscard]] Json result_of(std::size_t policy) const {
    const SimulatedPool& pool = pools_[policy];
    Json result;
    result["policy"] = policies_[policy];
    const bool is_capped = rule_of(policies_[policy]) == RunRuleKind::capped;
    result["rule"] = is_capped ? "capped" : "plain";
    result["threshold_cap"] =
        is_capped && !options_.threshold ? Json(pool.run_rule().most_adaptive_threshold) : Json();
    result["takes_whole_requests"] = pool.run_rule().takes_whole_requests;
    result["thresholds"] = thresholds_json(pool.thresholds());
    result["inline_deduplicated_blocks"] = pool.deduplicated_blocks();
    result["prefetches"] = pool.prefetches();
    result["peak_cache_bytes"] = pool.peak_cache_bytes();
    for (std::size_t stream = 0; stream < written_by_stream_.size(); ++stream) {
      const SimulatedPool::StreamResult own = pool.result(stream);
      const std::optional<double> locality = own.stats.view.locality;
      result["streams"].push_back({{"written_blocks", written_by_stream_[stream]},
                                   {"inline_deduplicated_blocks", own.deduplicated_blocks},
                                   {"locality", locality ? Json(*locality) : Json()},
                                   {"cache_share", own.stats.view.cache_share},
                                   {"threshold", own.stats.threshold}});
    }
    return result;
  }

  const ReplayOptions& options_;
  std::vector<std::string> policies_;
  MergedTraces traces_;
  std::deque<SimulatedPool> pools_;
  Belady belady_;
  std::vector<std::uint64_t> written_by_stream_;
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
