#include <gtest/gtest.h>

#include "core/base/extents.h"
#include "tests/support/bare_engine.h"

namespace slade::test {
namespace {

class CommittingContainers : public testing::Test, protected BareEngine {
 protected:
  bool is_queued(format::Table queue, ContainerId id) {
    return metadata.get(format::key(queue, id)).has_value();
  }
};

TEST_F(CommittingContainers, HoldsBecomeCountsThatSurviveARestart) {
  std::vector<Hold> holds = store(3);
  const BlockId kept = holds[1].id();
  journal.begin()->gain(std::move(holds[1]));
  holds.clear();
  commit();
  const ContainerPtr found = reloaded(kept.container());
  EXPECT_EQ(found->record().slots, 3);
  EXPECT_EQ(found->usage().stored, 1);
  EXPECT_TRUE(found->keeps_bytes_of(kept.slot()));
  EXPECT_FALSE(found->is_alive(Slot{0}));
  EXPECT_TRUE(is_queued(format::Table::pending, kept.container()));
}

TEST_F(CommittingContainers, SpaceGoesWithTheLastReferenceAndADeadSlotStaysDead) {
  const std::vector<BlockId> ids = store_mapped(2);
  journal.begin()->lose(ids[0]);
  const Outcome first = commit();
  EXPECT_EQ(first.dead, std::vector{ids[0]});
  EXPECT_TRUE(first.freed.empty());
  EXPECT_FALSE(hold(ids[0]));

  journal.begin()->lose(ids[1]);
  EXPECT_EQ(count_blocks(commit().freed.at(0).extents), 2);
  for (const format::Table table : {format::Table::container, format::Table::counts, format::Table::checksums,
                                    format::Table::fingerprints, format::Table::pending})
    EXPECT_FALSE(metadata.get(format::key(table, ids[0].container()))) << raw(table);
}

TEST_F(CommittingContainers, AHoldKeepsSpaceThatNoCountNeeds) {
  const BlockId id = store_mapped(1).front();
  Hold held = hold(id);
  journal.begin()->lose(id);
  EXPECT_TRUE(commit().freed.empty());
  EXPECT_TRUE(is_queued(format::Table::unsettled, id.container()));
  held = Hold();
  EXPECT_EQ(commit().freed.size(), 1);
}

TEST_F(CommittingContainers, FreedSpaceKnowsOfItsReaders) {
  const BlockId id = store_mapped(1).front();
  std::vector<Lease> leases;
  EXPECT_EQ(containers.load(id.container())->locate(id.slot(), {}, leases).kind,
            BlockLocation::Kind::on_device);
  journal.begin()->lose(id);
  const FreedSpace freed = commit().freed.at(0);
  EXPECT_FALSE(freed.readers.expired());
  leases.clear();
  EXPECT_TRUE(freed.readers.expired());
}

TEST_F(CommittingContainers, AForwardKeepsItsTargetAliveForAsLongAsItLives) {
  const BlockId target = store_mapped(1).front();
  const BlockId duplicate = store_mapped(1).front();
  journal.begin()->merge(duplicate, hold(target));
  journal.begin()->lose(target);
  const Outcome merged = commit();
  EXPECT_EQ(merged.freed.size(), 1);
  EXPECT_EQ(merged.usage.post_deduplicated, 1);
  EXPECT_TRUE(reloaded(target.container())->keeps_bytes_of(target.slot()));

  journal.begin()->lose(duplicate);
  EXPECT_EQ(commit().dead, (std::vector{duplicate, target}));
}

TEST_F(CommittingContainers, AMoveOfAContainerThatHasDiedGivesItsSpaceBack) {
  const BlockId id = store_mapped(1).front();
  journal.begin()->lose(id);
  commit();
  const std::uint64_t free = allocator.free_blocks({});
  journal.begin()->move(
      {id.container(), {.frames = {{0, 1, block_bytes}}, .extents = allocator.allocate(1)}});
  EXPECT_TRUE(commit().freed.empty());
  EXPECT_EQ(allocator.free_blocks({}), free);
}

TEST_F(CommittingContainers, ACountNeverPassesBelowZero) {
  const std::vector<BlockId> ids = store_mapped(2);
  for (int times = 0; times < 2; ++times) journal.begin()->lose(ids[0]);
  EXPECT_MENTIONS(failure_of([this] { commit(); }), "has more users than its count says");
  EXPECT_TRUE(reloaded(ids[0].container())->is_alive(ids[0].slot()));
}

}  // namespace

}  // namespace slade::test
