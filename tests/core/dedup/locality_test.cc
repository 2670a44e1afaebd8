#include <gtest/gtest.h>

#include "core/dedup/locality/locality_monitor.h"
#include "core/dedup/locality/unseen.h"
#include "core/dedup/policies/segment_tree.h"
#include "core/dedup/sequence_threshold.h"
#include "tests/support/known_streams.h"

namespace slade::test {
namespace {

TEST(Unseen, IsWithinATenthAndNoWorseThanScalingUp) {
  for (const KnownStream& stream : known_streams()) {
    const EstimateQuality quality = judge_estimator(stream, 100'000, 9);
    EXPECT_LT(quality.error, 0.1) << stream.name;
    EXPECT_TRUE(quality.error < quality.error_of_scaling_up || quality.error == 0) << stream.name;
  }
}

TEST(Unseen, CountsWhatNeedsNoEstimate) {
  const std::vector<std::uint32_t> sample{5, 9, 5, 7, 5, 9};
  EXPECT_EQ(frequency_histogram(sample), (FrequencyHistogram{{1, 1}, {2, 1}, {3, 1}}));
  EXPECT_EQ(estimate_distinct(frequency_histogram(sample), 6), 3);
  EXPECT_EQ(estimate_distinct({{100, 3}}, 2000), 3);
  EXPECT_EQ(estimate_distinct({}, 0), 0);
}

TEST(Reservoir, KeepsEveryPartOfTheStreamEqually) {
  std::minstd_rand random(1);
  Reservoir reservoir(15'000);
  for (std::uint32_t i = 0; i < 100'000; ++i) reservoir.offer(i, random);
  std::array<int, 10> per_tenth{};
  for (const std::uint32_t item : reservoir.items()) ++per_tenth.at(item / 10'000);
  for (const int count : per_tenth) EXPECT_NEAR(count, 1500, 150);
}

TEST(Forecast, FollowsATrendAndAJumpButNotNoise) {
  Forecast trend;
  Forecast jump;
  Forecast noise;
  noise.add(100);
  for (int i = 0; i < 60; ++i) {
    trend.add(static_cast<float>(10 * i));
    jump.add(i < 50 ? 100 : 1000);
    noise.add(i % 2 == 0 ? 50 : 150);
  }
  EXPECT_NEAR(trend.next(), 600, 5);
  EXPECT_NEAR(jump.next(), 1000, 100) << "double smoothing overshoots a jump, and then settles";
  EXPECT_NEAR(noise.next(), 100, 20);
}

TEST(SegmentTree, FindsTheSegmentAndNeverAnEmptyOne) {
  SegmentTree tree(5);
  tree.set(1, 1);
  tree.set(3, 3);
  EXPECT_EQ(tree.at(0), 1);
  EXPECT_EQ(tree.at(0.24F), 1);
  EXPECT_EQ(tree.at(0.26F), 3);
  EXPECT_EQ(tree.at(1), 3);
}

class Monitor : public testing::Test {
 protected:
  static constexpr std::size_t entries = 100'000;

  // Gives the number of blocks that it took. Stream 1 cycles through 1,000 contents, and 0 never repeats.
  std::size_t run_interval(double hit_ratio) {
    std::size_t blocks = 0;
    for (; !monitor.is_due(); ++blocks) {
      CacheKey key;
      key.words[0] = blocks % 2 == 0 ? ++unique : blocks % 2000;
      monitor.observe(blocks % 2, key, static_cast<double>(blocks % 100) < 100 * hit_ratio);
    }
    LocalityMonitor::Interval interval = monitor.end_interval();
    EXPECT_FALSE(monitor.is_due());
    interval.measure();
    monitor.apply(interval);
    return blocks;
  }

  LocalityMonitor monitor{LocalityMonitor::Method{0.15}, 2, entries};
  std::uint64_t unique = 10'000;
};

TEST_F(Monitor, StartsAtHalfTheCacheAndThenFollowsOneMinusTheRatio) {
  EXPECT_EQ(monitor.locality(1), std::nullopt);
  EXPECT_EQ(run_interval(0.75), entries / 2);
  EXPECT_EQ(monitor.locality(0), 0);
  EXPECT_NEAR(monitor.locality(1).value_or(0), 0.96, 0.01);
  EXPECT_EQ(run_interval(0.75), entries / 4);
}

TEST_F(Monitor, EndsAnIntervalEarlyWhenTheRatioDropsOrAStreamJoins) {
  run_interval(0.5);
  EXPECT_EQ(run_interval(0.1), 8192);
  EXPECT_GT(run_interval(0.1), entries / 2);
  monitor.note_change_of_streams();
  EXPECT_EQ(run_interval(0.1), 8192);
}

void write_runs(AdaptiveThreshold& threshold, std::uint32_t requests, std::uint64_t length,
                std::uint64_t taken) {
  for (std::uint32_t i = 0; i < requests; ++i) {
    threshold.note_duplicate_run(length);
    threshold.note_write(100, taken);
  }
}

TEST(AdaptiveThreshold, BalancesDuplicateRunsAgainstReads) {
  AdaptiveThreshold threshold;
  EXPECT_EQ(threshold.value(), 16);
  write_runs(threshold, 96, 4, 50);
  for (int i = 0; i < 32; ++i) threshold.note_read(1000);
  EXPECT_EQ(threshold.value(), 19) << "three quarters of 4, and a quarter of the last bin's 64";
}

TEST(AdaptiveThreshold, ForgetsItsHistoryOnlyWhenTheRatioHalves) {
  for (const auto& [later_ratio, expected] : {std::pair{24U, 2U}, {26U, 12U}}) {
    AdaptiveThreshold threshold;
    write_runs(threshold, AdaptiveThreshold::requests_between_updates, 32, 50);
    write_runs(threshold, 2 * AdaptiveThreshold::requests_between_updates, 2, later_ratio);
    EXPECT_EQ(threshold.value(), expected);
  }
}

}  // namespace
}  // namespace slade::test
