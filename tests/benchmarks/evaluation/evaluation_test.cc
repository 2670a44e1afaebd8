// The mechanisms of the evaluation benchmark, on workloads small enough to work out on paper.

#include <gtest/gtest.h>

#include <numeric>

#include "tests/benchmarks/evaluation/experiment.h"

namespace slade::evaluation {
namespace {

constexpr double one_seek = 0.008;
constexpr double one_transfer = 4096 / 150e6;
constexpr double one_hash = 32e-6;
constexpr double rounding = 1e-9;

std::vector<std::uint64_t> numbers_from(std::uint64_t first, std::size_t count) {
  std::vector<std::uint64_t> numbers(count);
  std::iota(numbers.begin(), numbers.end(), first);
  return numbers;
}

// Requests come a second apart, so none waits for another.
class Evaluation : public testing::Test {
 protected:
  void write(std::size_t stream, std::uint64_t first, const std::vector<std::uint64_t>& contents) {
    ctl::TraceRequest request{requests.size() * 1'000'000'000, first, true, {}};
    for (const std::uint64_t content : contents) request.hashes.push_back({content * 0x9e3779b97f4a7c15, 1});
    requests.push_back({stream, request});
  }
  void read(std::size_t stream, std::uint64_t first, std::size_t count) {
    write(stream, first, numbers_from(0, count));
    requests.back().request.is_write = false;
  }
  Measurements under(const std::string& policy, std::optional<std::uint32_t> threshold,
                     ctl::SimulatedPool::ThresholdScope scope = ctl::SimulatedPool::ThresholdScope::stream) {
    return measure({2, requests}, {{policy, threshold}, mib, format::Medium::hdd, scope, true});
  }

  std::vector<ctl::StreamRequest> requests;
};

TEST(DiskArray, SeeksOnlyWhereTransfersDoNotFollowOn) {
  DiskArray disks;
  EXPECT_NEAR(disks.transfer(0, {1, 0, 1}), one_seek + 2 * one_transfer, rounding);
  EXPECT_NEAR(disks.transfer(1, {2}), 1 + one_transfer, rounding);
  EXPECT_NEAR(disks.transfer(2, {10}), 2 + 8 * one_transfer, rounding);
  EXPECT_NEAR(disks.transfer(3, {0}), 3 + one_seek + one_transfer, rounding);
  EXPECT_EQ(disks.transfer(3, {}), 3);
}

TEST(DiskArray, FourDisksWorkSideBySideAndEachHasAQueue) {
  DiskArray disks;
  const double stripe = one_seek + 128 * one_transfer;
  EXPECT_NEAR(disks.transfer(0, numbers_from(0, 512)), stripe, rounding);
  EXPECT_NEAR(disks.transfer(0, {512}), stripe + one_transfer, rounding);
}

TEST_F(Evaluation, ARemovedWriteCostsOnlyItsHashing) {
  write(0, 0, numbers_from(0, 8));
  write(1, 0, numbers_from(0, 8));
  const double on_disk = one_seek + 8 * one_transfer;
  EXPECT_NEAR(measure_native({2, requests}).writes.seconds, 2 * on_disk, rounding);
  EXPECT_NEAR(under("lru", 8).writes.seconds, on_disk + 16 * one_hash, rounding);
  EXPECT_NEAR(under("lru", 9).writes.seconds, 2 * on_disk + 16 * one_hash, rounding);
}

TEST_F(Evaluation, AReadPaysForTheFragmentsThatALowThresholdMakes) {
  write(0, 0, numbers_from(0, 1024));
  // The disk passes over the block between the two duplicates.
  write(1, 0, {0, 2, 5000});
  read(1, 0, 2);
  EXPECT_EQ(under("lru", 1).reads.extents, 2);
  EXPECT_NEAR(under("lru", 1).reads.seconds, one_seek + 3 * one_transfer, rounding);
  EXPECT_EQ(under("lru", 4).reads.extents, 1);
  EXPECT_NEAR(under("lru", 4).reads.seconds, one_seek + 2 * one_transfer, rounding);
  EXPECT_NEAR(measure_native({2, requests}).reads.seconds, one_seek + 2 * one_transfer, rounding);
}

TEST_F(Evaluation, OnlyALargeWriteWaitsForItsPrefetch) {
  for (const std::size_t blocks : {large_write_blocks - 1, large_write_blocks}) {
    write(0, 0, numbers_from(0, blocks));
    const std::vector places(blocks, BlockId(ContainerId{1}, Slot{0}));
    LatencyModel latency;
    latency.write(requests.back(), {places, std::vector<BlockId>(blocks), {ContainerId{1}}});
    const double wait = blocks == large_write_blocks ? one_seek + 8 * one_transfer : 0;
    EXPECT_NEAR(latency.writes().seconds, static_cast<double>(blocks) * one_hash + wait, rounding);
  }
}

TEST_F(Evaluation, ThePeakIsWhatTheInlinePhaseLetsThrough) {
  write(0, 0, numbers_from(0, 10));
  write(1, 0, {0, 1, 2, 3, 100, 9});
  EXPECT_EQ(Workload(2, requests).duplicate_blocks, 5);
  EXPECT_EQ(under("none", 1).peak_blocks, 16);
  EXPECT_EQ(under("lru", 4).peak_blocks, 12);
  EXPECT_EQ(under("lru", 1).peak_blocks, 11);
}

TEST_F(Evaluation, CountsRemovedBlocksByReuseDistance) {
  write(0, 0, {1, 1, 2, 3, 4, 1, 5, 2});
  read(0, 0, 8);
  write(1, 0, {2});
  // The distances are 1, 4, 5 and 1.
  EXPECT_EQ(under("lru", 1).removed_by_distance, (std::vector<std::uint64_t>{2, 0, 1, 1, 0}));
}

TEST_F(Evaluation, AGlobalThresholdCostsTheStreamWithShortRunsItsDuplicates) {
  for (std::uint64_t i = 0; i < 1000; ++i) {
    write(0, i * 100, numbers_from(0, 2));
    write(1, i * 100, numbers_from(100, 30));
  }
  const Measurements each = under("lru", std::nullopt);
  const Measurements global = under("lru", std::nullopt, ctl::SimulatedPool::ThresholdScope::pool);
  EXPECT_EQ(each.timeline.back().thresholds, (std::vector<std::uint32_t>{2, 30}));
  EXPECT_EQ(global.timeline.back().thresholds, (std::vector<std::uint32_t>{16, 16}));
  EXPECT_EQ(global.removed_blocks, 999 * 30);
  // The short runs are taken once their stream's threshold has left 16.
  EXPECT_EQ(each.removed_blocks, 999 * 30 + (1000 - AdaptiveThreshold::requests_between_updates) * 2);
}

}  // namespace
}  // namespace slade::evaluation
