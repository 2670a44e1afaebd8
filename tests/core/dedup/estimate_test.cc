// What the estimate of locality, its smoothing and its triggers do for the policies that use them.

#include <random>

#include "tests/core/dedup/cache_test_support.h"

namespace slade::test {
namespace {

// A stream with a hot set, beside one that never repeats itself, in a full cache.
class Estimate : public testing::TestWithParam<std::string_view> {
 protected:
  Estimate() {
    for (int i = 0; i < 8; ++i) usual_steps = steps_to_estimate([this] { write_as_usual(); });
  }

  void write_block(StreamIndex stream, std::uint64_t content) {
    const std::array keys{key_of(content)};
    std::array<BlockId, 1> ids;
    cache.find(stream, keys, ids);
    if (ids[0].is_hole()) cache.insert(stream, keys, std::array{BlockId(1024)});
  }
  void write_hot(StreamIndex stream) { write_block(stream, std::uint64_t{stream} << 32 | random() % 200); }
  void write_unique(StreamIndex stream) { write_block(stream, ++last_unique); }
  void write_as_usual() {
    write_hot(good);
    write_unique(bulk);
    write_unique(bulk);
    write_unique(bulk);
  }
  void write_nothing_twice() {
    for (const StreamIndex stream : {good, bulk, bulk, bulk}) write_unique(stream);
  }

  int steps_to_estimate(const std::function<void()>& step) {
    int steps = 0;
    for (const int before = estimates; estimates == before; ++steps) step();
    return steps;
  }

  [[nodiscard]] FingerprintCache::StreamView view(StreamIndex stream) const {
    return cache.view(VolumeId{stream + 1U}, stream);
  }

  int estimates = 0;
  FingerprintCache cache{
      {std::string(GetParam()), 1}, mib, format::Medium::ssd, [this](const std::function<void()>& work) {
        work();
        ++estimates;
      }};
  const StreamIndex good = cache.join(VolumeId{1});
  const StreamIndex bulk = cache.join(VolumeId{2});
  std::mt19937 random{5};
  std::uint64_t last_unique = std::uint64_t{1} << 50;
  int usual_steps = 0;
};

INSTANTIATE_TEST_SUITE_P(Policies, Estimate, testing::Values("slade", "tle-lru"), test_name_of);

TEST_P(Estimate, TellsTheStreamsApart) {
  EXPECT_NEAR(view(good).locality.value_or(0), 0.93, 0.05);
  EXPECT_EQ(view(bulk).locality, 0);
}

// Each of its contents is written three times, far apart, so only its stream tells it from the bulk.
TEST_P(Estimate, KeepsRoomForAStreamThatRepeatsItself) {
  const evaluation::Workload workload = evaluation::make_shape("noisy_neighbours", 4096, 3);
  ctl::SimulatedPool pool({std::string(GetParam()), 1}, 256 * kib, format::Medium::ssd, workload.streams);
  for (const ctl::StreamRequest& next : workload.requests) pool.submit(next.stream, next.request);
  EXPECT_GT(pool.deduplicated_blocks(), 0.9 * static_cast<double>(workload.duplicate_blocks));
  EXPECT_TRUE(pool.result(0).stats.view.is_admitted);
}

TEST_P(Estimate, ComesEarlyWhenAStreamJoins) {
  const StreamIndex newcomer = cache.join(VolumeId{3});
  EXPECT_EQ(view(newcomer).locality, std::nullopt);
  const int steps = steps_to_estimate([&] {
    for (const StreamIndex stream : {good, newcomer}) write_hot(stream);
    for (const StreamIndex stream : {bulk, bulk}) write_unique(stream);
  });
  EXPECT_LT(steps, usual_steps / 2);
  EXPECT_GT(view(newcomer).locality, 0.5);
}

TEST_P(Estimate, ComesEarlyWhenAStreamQuits) {
  const StreamIndex visitor = cache.join(VolumeId{3});
  steps_to_estimate([this] { write_as_usual(); });
  EXPECT_GT(steps_to_estimate([this] { write_as_usual(); }), usual_steps * 3 / 4);
  cache.leave(visitor);
  EXPECT_LT(steps_to_estimate([this] { write_as_usual(); }), usual_steps / 2);
}

TEST_P(Estimate, ComesEarlyWhenTheHitsFall) {
  EXPECT_LT(steps_to_estimate([this] { write_nothing_twice(); }), usual_steps / 2);
}

TEST_P(Estimate, OutlastsOneBadIntervalButFollowsALastingChange) {
  steps_to_estimate([this] { write_nothing_twice(); });
  EXPECT_GT(view(good).locality, 0.2);
  EXPECT_TRUE(view(good).is_admitted);
  for (int i = 0; i < 10; ++i) steps_to_estimate([this] { write_nothing_twice(); });
  EXPECT_LT(view(good).locality.value_or(1), 0.05);
}

}  // namespace
}  // namespace slade::test
