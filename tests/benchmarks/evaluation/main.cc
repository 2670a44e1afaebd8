// Runs schemes on one workload, and prints their measurements as JSON. evaluation.py drives it.
//
//     evaluation_benchmark SCHEMES.json TRACE...
//     evaluation_benchmark SCHEMES.json --shape NAME SEED
//     evaluation_benchmark --shapes
//
// A shape is sized for a cache of 1 MiB, and the last form lists their names. The file holds a list of
// objects with the keys that scheme_from() reads. Besides the cache policies, a scheme's "policy" may be
// "native" or "belady".

#include <fstream>
#include <iostream>
#include <nlohmann/json.hpp>

#include "core/base/error.h"
#include "tests/benchmarks/evaluation/experiment.h"
#include "tests/benchmarks/evaluation/shapes.h"
#include "tools/sladectl/replay/belady.h"

namespace slade::evaluation {
namespace {

using Json = nlohmann::json;

Scheme scheme_from(const Json& given) {
  Scheme scheme;
  scheme.options.policy = given.at("policy");
  if (!given.at("threshold").is_null())
    scheme.options.threshold = parse_threshold(given.at("threshold").dump());
  if (!given.at("sample").is_null()) {
    const double sample = given.at("sample");
    if (sample <= 0 || sample > 1) throw Error(EINVAL, "a sample is above 0 and at most 1, not {}", sample);
    scheme.options.tuning.locality_sample = sample;
  }
  scheme.options.tuning.parts = {given.at("has_estimate"), given.at("has_prefetching"),
                                 given.at("has_scan_resistance")};
  scheme.cache_bytes = given.at("cache_bytes");
  if (given.at("has_plain_rule")) scheme.options.run_rule = RunRuleKind::plain;
  if (given.at("has_ssd_rule")) scheme.medium = format::Medium::ssd;
  if (given.at("has_global_threshold")) scheme.scope = ctl::SimulatedPool::ThresholdScope::pool;
  scheme.is_timed = given.at("is_timed");
  return scheme;
}

Json json_of(const LatencyModel::Totals& totals) {
  return {{"requests", totals.requests}, {"seconds", totals.seconds}, {"extents", totals.extents}};
}

Json json_of(const Measurements& found) {
  Json timeline = Json::array();
  for (const Moment& moment : found.timeline) {
    timeline.push_back({{"time_ns", moment.time_ns},
                        {"cache_shares", moment.cache_shares},
                        {"thresholds", moment.thresholds}});
  }
  return {{"removed_blocks", found.removed_blocks},
          {"peak_blocks", found.peak_blocks},
          {"prefetches", found.prefetches},
          {"mean_threshold", found.mean_threshold},
          {"removed_by_distance", found.removed_by_distance},
          {"timeline", timeline},
          {"reads", json_of(found.reads)},
          {"writes", json_of(found.writes)}};
}

Json result_of(const Workload& workload, const Scheme& scheme) {
  if (scheme.options.policy == "native") return json_of(measure_native(workload));
  if (scheme.options.policy != "belady") return json_of(measure(workload, scheme));
  ctl::Belady belady(ctl::lru_entries(scheme.cache_bytes));
  for (const ctl::StreamRequest& next : workload.requests) {
    if (next.request.is_write) belady.write(next.request.hashes);
  }
  return {{"removed_blocks", belady.hits()}};
}

void run(const std::string& schemes_path, const std::vector<std::string>& traces) {
  std::ifstream file(schemes_path);
  if (!file) throw Error::system(errno, "cannot open {}", schemes_path);
  std::vector<Scheme> schemes;
  for (const Json& given : Json::parse(file)) schemes.push_back(scheme_from(given));

  const Workload workload = traces.size() == 3 && traces[0] == "--shape"
                                ? make_shape(traces[1], ctl::lru_entries(mib), std::stoull(traces[2]))
                                : Workload::read(traces);
  if (workload.duplicate_blocks == 0) throw Error(EINVAL, "the traces write no duplicates");
  Json results{{"written_blocks", workload.reuse_distances.size()},
               {"duplicate_blocks", workload.duplicate_blocks}};
  for (const Scheme& scheme : schemes) results["schemes"].push_back(result_of(workload, scheme));
  std::cout << results << '\n';
}

}  // namespace
}  // namespace slade::evaluation

int main(int argc, char** argv) {
  if (argc == 2 && std::string_view(argv[1]) == "--shapes") {
    std::cout << nlohmann::json(slade::evaluation::shape_names()) << '\n';
    return 0;
  }
  if (argc < 3) {
    std::cerr << "usage: evaluation_benchmark SCHEMES.json TRACE...\n";
    return 2;
  }
  try {
    slade::evaluation::run(argv[1], {argv + 2, argv + argc});
  } catch (const std::exception& error) {
    std::cerr << "evaluation_benchmark: " << error.what() << '\n';
    return 1;
  }
}
