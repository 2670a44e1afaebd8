#include "tools/sladectl/replay/belady.h"

#include <gtest/gtest.h>

#include <bit>
#include <map>
#include <random>

#include "tools/sladectl/replay/simulated_pool.h"

namespace slade::test {
namespace {

using HashedWrites = std::vector<std::vector<ctl::TraceHash>>;

// Tries every set of contents that the cache could keep after every write. Contents are bits of a mask.
std::uint64_t brute_force_optimum(const HashedWrites& writes, int entries) {
  std::map<unsigned, std::uint64_t> best{{0, 0}};
  for (const std::vector<ctl::TraceHash>& write : writes) {
    std::map<unsigned, std::uint64_t> next;
    for (auto [cached, hits] : best) {
      unsigned known = cached;
      for (const ctl::TraceHash& hash : write) {
        hits += known >> hash[0] & 1;
        known |= 1U << hash[0];
      }
      for (unsigned kept = 0; kept <= known; ++kept) {
        if ((kept & ~known) == 0 && std::popcount(kept) <= entries) next[kept] = std::max(next[kept], hits);
      }
    }
    best = std::move(next);
  }
  return std::ranges::max_element(best, {}, [](const auto& state) { return state.second; })->second;
}

HashedWrites random_hashed_writes(unsigned seed, std::size_t count, unsigned contents, unsigned longest) {
  std::mt19937 random(seed);
  HashedWrites writes(count);
  for (std::vector<ctl::TraceHash>& write : writes) {
    write.resize(1 + random() % longest);
    for (ctl::TraceHash& hash : write) hash = {random() % contents, 0};
  }
  return writes;
}

std::uint64_t belady_hits(const HashedWrites& writes, std::size_t entries) {
  ctl::Belady belady(entries);
  for (const std::vector<ctl::TraceHash>& write : writes) belady.write(write);
  return belady.hits();
}

TEST(Belady, EqualsTheOptimumByBruteForce) {
  for (unsigned seed = 0; seed < 120; ++seed) {
    const HashedWrites writes = random_hashed_writes(seed, 24, 6, 1 + seed % 4);
    for (int entries = 0; entries <= 4; ++entries)
      ASSERT_EQ(belady_hits(writes, entries), brute_force_optimum(writes, entries))
          << seed << ", " << entries;
  }
}

TEST(Belady, HasExactlyAsManyEntriesAsLru) {
  const std::size_t entries = ctl::lru_entries(64 * kib);
  for (const std::size_t loop : {entries, entries + 1}) {
    ctl::SimulatedPool lru({"lru", 1}, 64 * kib, format::Medium::ssd, 1);
    ctl::Belady belady(entries);
    for (std::uint64_t i = 0; i < 2 * loop; ++i) {
      const ctl::TraceRequest request{i, i, true, {{i % loop, 0}}};
      lru.submit(0, request);
      belady.write(request.hashes);
    }
    EXPECT_EQ(lru.deduplicated_blocks(), loop == entries ? entries : 0);
    EXPECT_EQ(belady.hits(), entries);
  }
}

TEST(Belady, BoundsThePoliciesThatDoNotPrefetch) {
  const HashedWrites writes = random_hashed_writes(1, 2000, 1500, 12);
  const std::uint64_t optimum = belady_hits(writes, ctl::lru_entries(32 * kib));
  for (const char* policy : {"lru", "lfu", "arc", "lirs", "tle-lru", "tlc-lru"}) {
    ctl::SimulatedPool pool({policy, 1}, 32 * kib, format::Medium::ssd, 1);
    for (const std::vector<ctl::TraceHash>& write : writes) pool.submit(0, {0, 0, true, write});
    EXPECT_GT(pool.deduplicated_blocks(), 0) << policy;
    EXPECT_LT(pool.deduplicated_blocks(), optimum) << policy;
  }
}

}  // namespace
}  // namespace slade::test
