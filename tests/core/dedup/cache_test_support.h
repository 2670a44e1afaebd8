#pragma once

#include <gtest/gtest.h>

#include "core/dedup/cache_policy.h"
#include "tests/benchmarks/evaluation/shapes.h"
#include "tools/sladectl/replay/simulated_pool.h"

// Ways to feed a cache with numbered contents.
namespace slade::test {

inline CacheKey key_of(std::uint64_t content) {
  CacheKey key;
  key.words = {evaluation::hash_of(content)[0], content, 0, evaluation::hash_of(content)[1]};
  return key;
}

inline void write(ctl::SimulatedPool& pool, std::size_t stream, std::uint64_t first_content,
                  std::size_t count, std::uint64_t at = 0) {
  ctl::TraceRequest request{0, at, true, {}};
  for (std::size_t i = 0; i < count; ++i) request.hashes.push_back(evaluation::hash_of(first_content + i));
  pool.submit(stream, request);
}

// A policy's name as the name of a test.
inline std::string test_name_of(const testing::TestParamInfo<std::string_view>& policy) {
  std::string name(policy.param);
  std::replace(name.begin(), name.end(), '-', '_');
  return name;
}

}  // namespace slade::test
