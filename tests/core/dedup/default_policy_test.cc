#include <random>

#include "core/dedup/slade/fetch_planner.h"
#include "tests/benchmarks/evaluation/experiment.h"
#include "tests/core/dedup/cache_test_support.h"

namespace slade::test {
namespace {

constexpr std::size_t shape_cache_bytes = 256 * kib;

evaluation::Workload small_shape(std::string_view name) {
  return evaluation::make_shape(name, shape_cache_bytes / 64, 7);
}

double percent_removed(const evaluation::Workload& workload, const std::string& policy,
                       std::size_t cache_bytes = shape_cache_bytes, SladeParts parts = {}) {
  const std::uint64_t removed =
      evaluation::measure(workload, {{policy, 1, {.parts = parts}}, cache_bytes}).removed_blocks;
  return 100.0 * static_cast<double>(removed) / static_cast<double>(workload.duplicate_blocks);
}

class EveryShape : public testing::TestWithParam<std::string_view> {};

INSTANTIATE_TEST_SUITE_P(DefaultPolicy, EveryShape, testing::ValuesIn(evaluation::shape_names()),
                         test_name_of);

TEST_P(EveryShape, IsNeverFarBehindLruOrAnyBaseline) {
  const evaluation::Workload workload = small_shape(GetParam());
  for (const std::size_t bytes : {shape_cache_bytes / 2, shape_cache_bytes}) {
    const double ours = percent_removed(workload, "slade", bytes);
    EXPECT_GE(ours, percent_removed(workload, "lru", bytes) - 2) << bytes;
    for (const char* baseline : {"lfu", "arc", "lirs", "zero-chunk"})
      EXPECT_GE(ours, percent_removed(workload, baseline, bytes) - 10) << baseline << " at " << bytes;
  }
}

TEST(DefaultPolicy, EachPartAddsFivePointsWhereItIsMeantTo) {
  for (const auto& [shape, without] : {std::pair{"noisy_neighbours", SladeParts{.estimate = false}},
                                       {"joining", SladeParts{.estimate = false}},
                                       {"producer", SladeParts{.estimate = false}},
                                       {"copies", SladeParts{.prefetching = false}},
                                       {"hot_and_scan", SladeParts{.scan_resistance = false}}}) {
    const evaluation::Workload workload = small_shape(shape);
    EXPECT_GT(percent_removed(workload, "slade"),
              percent_removed(workload, "slade", shape_cache_bytes, without) + 5)
        << shape;
  }
}

TEST(DefaultPolicy, KeepsTheNewestOfWhatHasEarnedNothing) {
  const evaluation::Workload workload = small_shape("scans_and_bursts");
  for (const std::size_t bytes : {2 * shape_cache_bytes, 4 * shape_cache_bytes})
    EXPECT_GT(percent_removed(workload, "slade", bytes, {.prefetching = false}), 99) << bytes;
}

TEST(DefaultPolicy, LearnsFromASampleOfItsSets) {
  RankedCache cache({.sets = 256, .streams = 1, .classes = 1, .most_watched_sets = 64});
  std::mt19937 random(2);
  const auto is_hit = [&](std::uint64_t content) {
    const bool is_held = !cache.use(0, key_of(content)).id.is_hole();
    if (!is_held) cache.store(0, key_of(content), BlockId(1024));
    return is_held;
  };
  int hits = 0;
  for (std::uint64_t scanned = 10'000; scanned < 410'000;) {
    hits += is_hit(random() % 4000) ? 1 : 0;
    for (int i = 0; i < 4; ++i) is_hit(++scanned);
  }
  EXPECT_GT(hits, 75'000) << "LRU finds a third";
}

TEST(DefaultPolicy, StillAdaptsAfterItsClockHasWrapped) {
  ctl::SimulatedPool pool({"slade", 1}, 32 * kib, format::Medium::ssd, 1);
  std::mt19937 random(4);
  for (std::uint64_t set = 1; set <= 12; ++set) {
    const std::uint64_t before = pool.deduplicated_blocks();
    for (int i = 0; i < 30'000; ++i) write(pool, 0, set << 32 | random() % 300, 1);
    EXPECT_GT(pool.deduplicated_blocks() - before, 27'000) << set;
  }
}

TEST(DefaultPolicy, SamplesLendTheirMemoryOnlyWhileStreamsAreAlike) {
  ctl::SimulatedPool pool({"slade", 1, {.parts = {.prefetching = false}}}, 256 * kib, format::Medium::ssd, 2);
  const auto fullness = [&] {
    return pool.result(0).stats.view.cache_share + pool.result(1).stats.view.cache_share;
  };
  std::uint64_t next = 1000;
  for (int i = 0; i < 2000; ++i) write(pool, 0, next += 16, 16);
  EXPECT_GT(fullness(), 0.99);
  for (int i = 0; i < 1000; ++i) {
    write(pool, 0, next += 16, 16);
    write(pool, 1, 1, 16);
  }
  EXPECT_LE(fullness(), 31.0 / 32);
  EXPECT_LE(pool.peak_cache_bytes(), 256 * kib);
}

// How many hooks of a large disk are known at its end, if `hot` contents were written again and again beside
// it.
std::size_t hooks_kept_beside(std::uint64_t hot) {
  RankedCache cache({.sets = 64, .streams = 1, .classes = 1});
  std::mt19937 random(6);
  const auto write_block = [&](const CacheKey& key) {
    if (cache.use(0, key).id.is_hole()) cache.store(0, key, BlockId(1024));
  };
  std::vector<std::uint64_t> hooks;
  for (std::uint64_t content = 1; content < 250'000; ++content) {
    const CacheKey key = key_of(content);
    write_block(key);
    if (key.is_hook()) cache.add_hook(0, hooks.emplace_back(key.digest()), ContainerId{1});
    if (hot > 0) write_block(key_of(std::uint64_t{1} << 40 | random() % hot));
  }
  return std::ranges::count_if(hooks,
                               [&](std::uint64_t digest) { return cache.use_hook(digest).has_value(); });
}

TEST(DefaultPolicy, HooksTakeTheRoomThatEntriesDoNotEarn) {
  constexpr std::size_t assured = std::size_t{64} * 3 * WayTable::hooks_per_way;
  EXPECT_GT(hooks_kept_beside(0), 2 * assured);
  EXPECT_NEAR(hooks_kept_beside(3000), assured, assured / 4.0);
}

// Without the guess, each container's blocks before its first hook would be missed.
TEST(DefaultPolicy, FetchesTheNextContainerBeforeACopyReachesIt) {
  ctl::SimulatedPool pool({"slade", 1}, mib, format::Medium::ssd, 2);
  constexpr std::uint64_t blocks = std::uint64_t{100} * container_slots;
  for (const std::size_t stream : {0, 1}) {
    for (std::uint64_t at = 0; at < blocks; at += 16) write(pool, stream, at, 16, at);
  }
  EXPECT_GT(pool.deduplicated_blocks(), 0.985 * blocks);
}

TEST(DefaultPolicy, FetchesAContainerAgainOnlyForAGapInARun) {
  RankedCache cache({.sets = 8, .streams = 1, .classes = 1});
  FetchPlanner planner(cache);
  const std::array run{key_of(1), key_of(2), key_of(3)};
  const auto store = [&](std::uint32_t slot) {
    cache.store(0, run.at(slot), BlockId(ContainerId{7}, Slot{slot}));
  };
  for (std::uint64_t content = 100; !cache.is_evicting(); ++content)
    cache.store(0, key_of(content), BlockId(1024));
  for (int i = 0; i < 100; ++i) cache.use(0, key_of(0));
  const auto wishes = [&] {
    int count = 0;
    for (int i = 0; i < 16; ++i) count += planner.wish_for(run) ? 1 : 0;
    return count;
  };
  store(0);
  EXPECT_EQ(wishes(), 0) << "the run may just have ended";
  store(2);
  EXPECT_EQ(wishes(), 1) << "once is enough";
}

TEST(DefaultPolicy, SeldomFetchesListsThatFindNothing) {
  const evaluation::Workload scattered = evaluation::make_shape("uniform", 20'000, 7);
  const std::uint64_t hooks_missed = scattered.duplicate_blocks * 3 / 4 / format::blocks_per_hook;
  EXPECT_LT(evaluation::measure(scattered, {{"slade", 1}, 256 * kib}).prefetches, hooks_missed / 2);
}

TEST(DefaultPolicy, DoesNotCacheAnIdThatItCannotHoldWhole) {
  const std::unique_ptr<CachePolicy> policy = make_cache_policy("slade", mib);
  const BlockId largest((std::uint64_t{1} << 48) - 1);
  policy->insert(0, key_of(1), largest);
  policy->insert(0, key_of(2), BlockId(largest.packed() + 5000));
  EXPECT_EQ(policy->find(0, key_of(1)), largest);
  EXPECT_TRUE(policy->find(0, key_of(2)).is_hole());
}

}  // namespace
}  // namespace slade::test
