#pragma once

#include <string_view>

#include "tests/benchmarks/evaluation/workload.h"

// Synthetic workloads, each of one simple shape that defeats some cache policy.
namespace slade::evaluation {

std::vector<std::string_view> shape_names();
// Its working sets are sized in proportion to a cache of `entries`.
Workload make_shape(std::string_view name, std::uint64_t entries, std::uint64_t seed);

// Stands for the contents that have this number.
ctl::TraceHash hash_of(std::uint64_t content);

}  // namespace slade::evaluation
