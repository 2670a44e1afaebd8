#include "core/device/space_allocator.h"

#include <gtest/gtest.h>

#include <random>

#include "core/format/amendments.h"
#include "core/format/label.h"
#include "tests/support/basics.h"

namespace slade::test {
namespace {

class Allocation : public testing::Test {
 protected:
  void open(std::initializer_list<std::uint64_t> device_blocks, std::uint64_t used = 0) {
    std::vector<SpaceAllocator::DeviceSpace> spaces;
    for (const std::uint64_t count : device_blocks)
      spaces.push_back({count + format::label_blocks, count, used});
    allocator.emplace(metadata, spaces);
  }

  std::vector<Extent> allocate(std::uint64_t count) {
    allocator->refill();
    std::vector<Extent> extents = allocator->allocate(count);
    Metadata::Batch batch(metadata);
    for (const Extent& extent : extents) SpaceAllocator::record(batch, extent, true);
    metadata.write(batch);
    for (const Extent& extent : extents) allocator->confirm(extent);
    return extents;
  }

  void commit_free(Extent extent) {
    allocator->prepare_to_free(extent);
    Metadata::Batch batch(metadata);
    SpaceAllocator::record(batch, extent, false);
    metadata.write(batch);
  }

  ScratchDirectory scratch;
  Metadata metadata{{scratch / "metadata", 8 * mib, Metadata::Mode::create}};
  std::optional<SpaceAllocator> allocator;
};

TEST_F(Allocation, StripesIn64KiBUnitsThatAreContiguousOnEachDevice) {
  open({5000, 5000});
  EXPECT_EQ(allocate(56),
            (std::vector<Extent>{
                {DeviceId{0}, 16, 16}, {DeviceId{1}, 16, 16}, {DeviceId{0}, 32, 16}, {DeviceId{1}, 32, 8}}));
}

TEST_F(Allocation, FillsDevicesOfDifferentSizesToTheLastBlock) {
  open({100, 3000, 517});
  std::vector<std::uint64_t> used(3);
  for (std::vector<Extent> got = allocate(1024); !got.empty(); got = allocate(1024)) {
    for (const Extent& extent : got) used[raw(extent.device)] += extent.blocks;
  }
  EXPECT_EQ(used, (std::vector<std::uint64_t>{100, 3000, 517}));
  EXPECT_EQ(allocator->tier_space(format::Tier::capacity).free_blocks, 0);
}

TEST_F(Allocation, AfterAStartAWriterDoesNotWaitForAllFullZonesAndNoHoleIsLost) {
  constexpr std::uint64_t zone = format::zone_blocks;
  const Extent hole{DeviceId{0}, 100 * zone, 2 * zone};
  Metadata::Batch batch(metadata);
  SpaceAllocator::record(batch, {DeviceId{0}, format::label_blocks, 200 * zone}, true);
  SpaceAllocator::record(batch, hole, false);
  metadata.write(batch);
  open({201 * zone}, 198 * zone);
  EXPECT_EQ(allocate(1).at(0).first, format::label_blocks + 200 * zone);
  std::uint64_t rest = 0;
  for (std::vector<Extent> got = allocate(zone); !got.empty(); got = allocate(zone)) {
    for (const Extent& extent : got) rest += extent.blocks;
  }
  EXPECT_EQ(rest, 3 * zone - 1);
}

TEST_F(Allocation, FreedSpaceWaitsUntilItIsGivenBack) {
  open({64});
  const Extent all = allocate(64).front();
  open({64}, 64);
  commit_free(all);
  EXPECT_TRUE(allocate(1).empty());
  allocator->give_back(all);
  EXPECT_EQ(allocate(64), std::vector{all});
}

TEST_F(Allocation, FreeingReadsNoZoneAndWhoeverReadsItLaterFindsOnlyWhatIsReusable) {
  open({64});
  allocate(64);
  open({64}, 64);
  const Extent first{DeviceId{0}, format::label_blocks, 24};
  const Extent second{DeviceId{0}, first.end(), 40};
  const std::uint64_t reads = Metadata::reads_by_this_thread();
  for (const Extent& extent : {first, second}) commit_free(extent);
  allocator->give_back(second);
  EXPECT_EQ(Metadata::reads_by_this_thread(), reads);
  EXPECT_EQ(allocator->allocate_within({DeviceId{0}, first.first, 64}, 64), std::vector{second});
  allocator->give_back(first);
  EXPECT_EQ(allocate(64), std::vector{first});
}

TEST_F(Allocation, NothingIsGivenTwiceOrLostAcrossMoreZonesThanFitInMemory) {
  constexpr std::uint64_t total = 150 * format::zone_blocks;
  open({total});
  std::mt19937 random(3);
  RangeSet unused;
  unused.insert({format::label_blocks, total});
  std::vector<Extent> taken;
  const auto take_all = [&] {
    for (std::vector<Extent> got = allocate(40'000); !got.empty(); got = allocate(40'000)) {
      for (const Extent& extent : got) {
        const std::uint64_t before = unused.size();
        unused.erase({extent.first, extent.blocks});
        ASSERT_EQ(before - unused.size(), extent.blocks);
        taken.push_back(extent);
      }
    }
    ASSERT_EQ(unused.size(), 0);
  };
  for (int round = 0; round < 3; ++round) {
    take_all();
    std::shuffle(taken.begin(), taken.end(), random);
    for (std::size_t left = taken.size() / 2; left > 0; --left, taken.pop_back()) {
      commit_free(taken.back());
      allocator->give_back(taken.back());
      unused.insert({taken.back().first, taken.back().blocks});
    }
    if (round == 1) open({total}, total - unused.size());
  }
  take_all();
}

}  // namespace
}  // namespace slade::test
