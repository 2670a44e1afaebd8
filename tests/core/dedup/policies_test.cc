#include <gtest/gtest.h>
#include <malloc.h>

#include <algorithm>
#include <random>
#include <thread>

#include "tests/core/dedup/cache_test_support.h"

namespace slade::test {
namespace {

using ctl::SimulatedPool;
using format::Medium;

// Whether it was a hit; a miss is inserted.
bool touch(CachePolicy& policy, std::uint64_t content, StreamIndex stream = 0) {
  const BlockId found = policy.find(stream, key_of(content));
  if (found.is_hole()) policy.insert(stream, key_of(content), BlockId(content));
  EXPECT_TRUE(found.is_hole() || found == BlockId(content));
  return !found.is_hole();
}

int hits_among(CachePolicy& policy, std::uint64_t first, std::uint64_t count) {
  int hits = 0;
  for (std::uint64_t i = 0; i < count; ++i) hits += touch(policy, first + i) ? 1 : 0;
  return hits;
}

class EveryPolicy : public testing::TestWithParam<std::string_view> {};

INSTANTIATE_TEST_SUITE_P(Policies, EveryPolicy,
                         testing::ValuesIn(cache_policy_names().begin(), cache_policy_names().end() - 1),
                         test_name_of);

TEST_P(EveryPolicy, GivesOnlyRightAnswersAndKeepsWhatFits) {
  const std::unique_ptr<CachePolicy> policy = make_cache_policy(GetParam(), least_cache_bytes);
  hits_among(*policy, 1, 50);
  EXPECT_EQ(hits_among(*policy, 1, 50), 50);
  policy->insert(0, key_of(1), BlockId(77));
  EXPECT_EQ(policy->find(0, key_of(1)), BlockId(77));
  std::mt19937 random(1);
  for (int i = 0; i < 50'000; ++i) touch(*policy, 100 + random() % (1 + random() % 2000), random() % 8);
  EXPECT_LE(policy->memory_bytes(), least_cache_bytes);
}

TEST_P(EveryPolicy, ComparesEveryBitOfAKey) {
  const std::unique_ptr<CachePolicy> policy = make_cache_policy(GetParam(), mib);
  policy->insert(0, key_of(1), BlockId(77));
  for (unsigned bit = 0; bit < 256; ++bit) {
    CacheKey other = key_of(1);
    other.words[bit / 64] ^= std::uint64_t{1} << bit % 64;
    EXPECT_TRUE(policy->find(0, other).is_hole()) << bit;
  }
  EXPECT_EQ(policy->find(0, key_of(1)), BlockId(77));
}

TEST_P(EveryPolicy, StaysInsideItsBudgetWith256ActiveStreams) {
  const auto heap_bytes = [] { return mallinfo2().uordblks + mallinfo2().hblkhd; };
  const std::size_t before = heap_bytes();
  // On a thread of their own, as in the daemon: the allocator counts what a live thread has freed as in use.
  const auto run_estimates = [](const std::function<void()>& work) { std::thread(work).join(); };
  FingerprintCache cache({std::string(GetParam()), 1}, mib, Medium::ssd, run_estimates);
  std::array<StreamIndex, 256> streams{};
  for (std::uint32_t i = 0; i < streams.size(); ++i) streams[i] = cache.join(VolumeId{i + 1});
  std::mt19937 random(2);
  std::size_t peak = 0;
  for (int step = 0; step < 100'000; ++step) {
    const std::size_t stream = random() % streams.size();
    const std::array keys{key_of(stream << 32 | random() % (1 + stream * stream))};
    std::array<BlockId, 1> ids;
    cache.find(streams[stream], keys, ids);
    if (ids[0].is_hole()) cache.insert(streams[stream], keys, std::array{BlockId(1024)});
    if (step % 100 == 0) peak = std::max(peak, heap_bytes());
  }
  EXPECT_LE(cache.memory_bytes(), mib);
  EXPECT_GT(cache.memory_bytes(), mib / 2);
  EXPECT_GT(peak, before + mib / 2);
  // The allocator rounds large blocks up to pages, and keeps some that were freed.
  EXPECT_LE(peak, before + mib + 64 * kib);
}

TEST(Baselines, OnlyLruLosesItsHotSetToAScan) {
  for (const std::string_view name : {"lru", "lfu", "arc", "lirs"}) {
    const std::unique_ptr<CachePolicy> policy = make_cache_policy(name, 64 * kib);
    for (int round = 0; round < 3; ++round) hits_among(*policy, 1, 200);
    hits_among(*policy, 10'000, 5000);
    EXPECT_EQ(hits_among(*policy, 1, 200), name == "lru" ? 0 : 200) << name;
  }
}

TEST(Baselines, ArcAndLirsTakeUpANewHotSet) {
  for (const std::string_view name : {"arc", "lirs"}) {
    const std::unique_ptr<CachePolicy> policy = make_cache_policy(name, 64 * kib);
    for (const std::uint64_t first : {1, 10'000}) {
      for (int round = 0; round < 4; ++round) hits_among(*policy, first, 400);
      EXPECT_EQ(hits_among(*policy, first, 400), 400) << name;
    }
  }
}

TEST(Baselines, LirsKeepsMostOfALoopThatIsTooLong) {
  const std::unique_ptr<CachePolicy> policy = make_cache_policy("lirs", 64 * kib);
  for (int round = 0; round < 3; ++round) hits_among(*policy, 1, 2000);
  EXPECT_GT(hits_among(*policy, 1, 2000), 400);
}

// Stream 0 repeats recent blocks. Stream 1 writes `noise` unique blocks for each of them.
SimulatedPool::StreamResult beside_unique_writer(const std::string& policy, std::size_t noise,
                                                 bool* noise_admitted = nullptr) {
  SimulatedPool pool({policy, 1}, 512 * kib, Medium::ssd, 2);
  std::mt19937 random(3);
  std::uint64_t newest = 10'000;
  for (std::uint64_t step = 0; step < 40'000; ++step) {
    write(pool, 0, random() % 4 == 0 ? ++newest : newest - random() % 1000, 1);
    if (noise > 0) write(pool, 1, (step + 1) << 32, noise);
  }
  if (noise_admitted != nullptr) *noise_admitted = pool.result(1).stats.view.is_admitted;
  return pool.result(0);
}

TEST(Sharing, AUniqueWriterCostsAStreamWithLocalityUnderATwentiethOfItsHits) {
  const auto alone = static_cast<double>(beside_unique_writer("slade", 0).deduplicated_blocks);
  EXPECT_GT(beside_unique_writer("slade", 32).deduplicated_blocks, 0.95 * alone);
  EXPECT_LT(beside_unique_writer("lru", 32).deduplicated_blocks, 0.5 * alone);
}

TEST(Sharing, ThePapersPoliciesRefuseAStreamWithNoLocality) {
  for (const char* policy : {"tle-lru", "tlc-lru"}) {
    bool admitted = true;
    const SimulatedPool::StreamResult good = beside_unique_writer(policy, 2, &admitted);
    EXPECT_FALSE(admitted) << policy;
    EXPECT_GT(good.stats.view.cache_share, 0.9) << policy;
    EXPECT_NEAR(good.stats.view.locality.value_or(0), 0.45, 0.2) << policy;
  }
}

TEST(Hooks, FindAnotherStreamsDataLongAfterItHasLeftTheCache) {
  for (const auto& [policy, least, most] :
       {std::tuple{"slade", 0.9, 1.0}, {"zero-chunk", 0.4, 1.0}, {"tle-lru", 0.0, 0.1}}) {
    SimulatedPool pool({policy, 1}, mib, Medium::ssd, 2);
    constexpr std::uint64_t blocks = 200'000;
    for (const std::size_t stream : {0, 1}) {
      for (std::uint64_t first = 0; first < blocks; first += 100) write(pool, stream, first, 100, first);
    }
    EXPECT_GE(pool.deduplicated_blocks(), least * blocks) << policy;
    EXPECT_LE(pool.deduplicated_blocks(), most * blocks) << policy;
  }
}

TEST(Hooks, OfZeroChunkComeAtTheRateThatIsSet) {
  for (const std::uint32_t rate : {10U, 64U, 500U}) {
    const std::unique_ptr<CachePolicy> policy =
        make_cache_policy("zero-chunk", mib, {.zero_chunk_sampling = rate});
    int hooks = 0;
    for (std::uint64_t content = 0; content < std::uint64_t{400} * rate; ++content)
      hooks += policy->is_hook(key_of(content)) ? 1 : 0;
    EXPECT_NEAR(hooks, 400, 60) << rate;
  }
}

TEST(Runs, ContinueAcrossRequestsThatAreInterleaved) {
  SimulatedPool pool({"lru", 10}, mib, Medium::ssd, 1);
  write(pool, 0, 1, 200);
  for (std::uint64_t i = 0; i < 20; i += 4) {
    write(pool, 0, 1 + i, 4, 1000 + i);
    write(pool, 0, 101 + i, 4, 5000 + i);
  }
  EXPECT_EQ(pool.deduplicated_blocks(), 2 * 12)
      << "each run is taken from the request that makes it long enough";
  write(pool, 0, 21, 4, 9000);
  EXPECT_EQ(pool.deduplicated_blocks(), 2 * 12);
}

TEST(Runs, UnderSladeAreCappedByMediumAndMayBeAWholeRequest) {
  for (const auto& [policy, medium, threshold, removed] : {std::tuple{"slade", Medium::ssd, 4, 6},
                                                           {"slade", Medium::hdd, 16, 1},
                                                           {"tle-lru", Medium::ssd, 16, 0}}) {
    SimulatedPool pool({policy, std::nullopt}, mib, medium, 1);
    write(pool, 0, 1, 100);
    write(pool, 0, 96, 20, 1000);
    write(pool, 0, 113, 20, 2000);
    write(pool, 0, 50, 1, 3000);
    EXPECT_EQ(pool.result(0).stats.threshold, threshold);
    EXPECT_EQ(pool.deduplicated_blocks(), removed) << policy;
  }
}

}  // namespace
}  // namespace slade::test
