#include "core/read/copy_planner.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <array>

namespace slade::test {
namespace {

constexpr DiskTicks one_seek = CopyPlanner::seek_on_hdd;

Extent on_disk(std::uint64_t first, std::uint64_t count, std::uint32_t disk = 0) {
  return {DeviceId{disk}, first, count};
}

TEST(DiskTime, ChargesASeekOrTheGapAndWaitsForTheBusiestDisk) {
  DiskTime time(100);
  time.add({on_disk(40, 5), on_disk(0, 10), on_disk(5, 10), on_disk(0, 1, 1)});
  EXPECT_EQ(time.busiest(), 100 + 45);
  EXPECT_EQ(time.total(), 145 + 101);
  time.add({on_disk(44, 1), on_disk(5000, 1)});
  EXPECT_EQ(time.busiest(), 145 + 2 * 101);
  time.lose_heads();
  time.add({on_disk(5001, 1)});
  EXPECT_EQ(time.busiest(), 145 + 3 * 101);
}

TEST(DiskTime, SavesNothingByLeavingOutWhatTheHeadPassesAnyway) {
  const std::vector<DiskTicks> savings = DiskTime(100).add_each(
      {{on_disk(0, 10)}, {on_disk(20, 10)}, {on_disk(40, 10)}, {on_disk(9000, 10)}, {on_disk(50, 10)}});
  EXPECT_EQ(savings.at(1), 0);
  EXPECT_EQ(savings.at(3), 100 + 10 + 100) << "there and back";
}

// One disk, and rounds that are put together visit by visit.
class PlanningCopies : public testing::Test {
 protected:
  // `count` visits to containers that lie `apart`, each for `length` blocks.
  void need(std::uint64_t count, std::uint64_t length, std::uint64_t apart) {
    for (std::uint64_t i = 0; i < count; ++i, next_place += apart) {
      const ContainerId container{round.size() + 1};
      round.emplace_back();
      for (const Slot slot : IdRange<Slot>(length))
        round.back().push_back({{container, slot}, on_disk(next_place + raw(slot), 1)});
    }
  }
  void need_in_order(std::uint64_t containers) { need(containers, container_slots, container_slots); }

  // Gives the first `length` blocks of a visit copies, in one of several containers that lie far apart.
  void copy(std::size_t visit, std::uint64_t container, std::size_t length) {
    for (CopyPlanner::Need& each : std::span(round.at(visit)).first(length)) {
      each.copy = ContainerId{1'000'000 + container};
      each.copy_place = on_disk(10'000'000 * (container + 1) + copies_made++, 1);
    }
  }

  std::int64_t copies_read() {
    planner.plan_round(round);
    std::int64_t count = 0;
    for (const CopyPlanner::Visit& visit : round)
      count += std::ranges::count_if(visit, [](const auto& each) { return each.copy != ContainerId{}; });
    return count;
  }

  std::vector<std::vector<BlockId>> victims() {
    planner.plan_round(round);
    return planner.take_victims();
  }

  CopyPlanner planner{{one_seek, 1}};
  std::vector<CopyPlanner::Visit> round;
  std::uint64_t next_place = 0;
  std::uint64_t copies_made = 0;
};

TEST_F(PlanningCopies, ReadsCopiesThatSpareSeeks) {
  need(10, 8, 5000);
  for (std::size_t visit = 0; visit < 10; ++visit) copy(visit, 0, 8);
  EXPECT_EQ(copies_read(), 80);
}

TEST_F(PlanningCopies, IgnoresCopiesOfContainersThatAreVisitedAnyway) {
  need(10, 8, 5000);
  for (std::size_t visit = 0; visit < 10; ++visit) copy(visit, 0, 7);
  EXPECT_EQ(copies_read(), 0);
}

TEST_F(PlanningCopies, IgnoresCopiesThatLieFartherApartThanTheOriginals) {
  need(10, 8, 20);
  for (std::size_t visit = 0; visit < 10; ++visit) copy(visit, visit % 3, 8);
  EXPECT_EQ(copies_read(), 0);
}

TEST_F(PlanningCopies, ReadsOnlyTheCopyContainersThatPay) {
  need(11, 8, 5000);
  for (std::size_t visit = 0; visit < 10; ++visit) copy(visit, 0, 8);
  copy(10, 1, 3);
  EXPECT_EQ(copies_read(), 80);
}

TEST_F(PlanningCopies, CopiesWhatCostsSeeksAndOnlyOnce) {
  need_in_order(40);
  need(10, 8, 5000);
  const std::vector<std::vector<BlockId>> chosen = victims();
  ASSERT_EQ(chosen.size(), 9) << "the first lies where the head is";
  EXPECT_EQ(chosen.front().front(), round.at(41).front().id);
  EXPECT_TRUE(planner.take_victims().empty());
}

TEST_F(PlanningCopies, CopiesNothingThatLiesCloseTogether) {
  need_in_order(40);
  need(40, 8, 10);
  EXPECT_TRUE(victims().empty());
}

TEST_F(PlanningCopies, CopiesNothingIfTheNextReaderWouldNotWinBackTheWriting) {
  need_in_order(40);
  need(3, 8, 5000);
  EXPECT_TRUE(victims().empty());
}

TEST_F(PlanningCopies, DoesNotCopyAgainWhatItWouldPassOverAgain) {
  need_in_order(40);
  need(10, 8, 5000);
  for (std::size_t visit = 40; visit < 50; ++visit) {
    copy(visit, 0, 8);
    for (CopyPlanner::Need& each : round.at(visit)) each.original.device = DeviceId{1};
  }
  EXPECT_EQ(copies_read(), 0) << "they lie on the busiest disk";
  EXPECT_TRUE(planner.take_victims().empty());
}

TEST_F(PlanningCopies, TakesTheBestVictimsThatItCanAfford) {
  need_in_order(10);
  need(20, 100, 5000);
  need(20, 2, 5000);
  const std::vector<std::vector<BlockId>> chosen = victims();
  EXPECT_EQ(std::ranges::count(chosen, 2U, &std::vector<BlockId>::size), 20);
  EXPECT_EQ(std::ranges::count(chosen, 100U, &std::vector<BlockId>::size), 3);
}

TEST_F(PlanningCopies, SpendsThreePercentOfTheReadingTimeWithTheSeeksBack) {
  need_in_order(50);
  planner.plan_round(round);
  const std::uint64_t affordable = (one_seek + DiskTicks{50} * container_slots) * 3 / 100 - one_seek;
  EXPECT_FALSE(planner.try_spend(std::array{on_disk(1'000'000, affordable + 1)}));
  EXPECT_TRUE(planner.try_spend(std::array{on_disk(1'000'000, affordable)}));
  EXPECT_FALSE(planner.try_spend(std::array{on_disk(1'000'000 + affordable, 1)}));

  round.clear();
  need_in_order(10);
  planner.plan_round(round);
  EXPECT_FALSE(planner.try_spend(std::array{on_disk(2'000'000, 1)})) << "it has earned less than two seeks";
}

TEST_F(PlanningCopies, LetsAShortReaderCopyOnlyOnceItHasLeft) {
  need(10, 8, 5000);
  EXPECT_TRUE(victims().empty());
  planner.note_reader_has_left();
  EXPECT_EQ(planner.take_victims().size(), 10);
}

}  // namespace
}  // namespace slade::test
