#include <gtest/gtest.h>

#include "core/commit/recount_batch.h"
#include "tests/support/bare_engine.h"

namespace slade::test {
namespace {

class DeferredCounts : public testing::Test, protected BareEngine {
 protected:
  DeferredCounts() { evict(); }

  void evict() {
    for (std::uint64_t absent = 1000; absent < 4000; ++absent) containers.load(ContainerId{absent});
    ASSERT_FALSE(containers.find(container));
  }
  void share(BlockId id) { journal.begin()->copy_page(PageId{1}, 0, std::array{id.packed()}); }
  RecountBatch read_batch() { return {metadata, containers, {}, 100, unreadable}; }
  Outcome commit_batch(RecountBatch batch) {
    batch.add_to(journal);
    return commit();
  }
  Outcome recount() { return commit_batch(read_batch()); }
  bool has_deferred() {
    return metadata.get(format::key(format::Table::deferred_counts, container)).has_value();
  }

  const std::vector<BlockId> ids = store_mapped(2);
  const ContainerId container = ids[0].container();
  std::set<ContainerId> unreadable;
};

TEST_F(DeferredCounts, ACommitLoadsNoContainerAndTheRecountFindsTheDeaths) {
  share(ids[0]);
  for (const BlockId id : {ids[0], ids[0], ids[1]}) journal.begin()->lose(id);
  EXPECT_TRUE(commit().freed.empty());
  EXPECT_FALSE(containers.find(container));

  const Outcome found = recount();
  EXPECT_EQ(found.dead, ids);
  EXPECT_EQ(found.freed.size(), 1);
  EXPECT_EQ(found.usage.stored, UINT64_MAX - 1);
  EXPECT_FALSE(has_deferred());
}

TEST_F(DeferredCounts, ALossNeverOvertakesADeferredGain) {
  share(ids[0]);
  commit();
  const ContainerPtr loaded = containers.load(container);
  journal.begin()->gain(hold(ids[1]));
  journal.begin()->lose(ids[0]);
  EXPECT_TRUE(commit().dead.empty());
  EXPECT_TRUE(recount().dead.empty());

  journal.begin()->lose(ids[0]);
  EXPECT_EQ(commit().dead, std::vector{ids[0]});
}

TEST_F(DeferredCounts, AContainerThatIsLoadedDuringTheCommitHearsOfIt) {
  share(ids[0]);
  ContainerPtr loaded;
  commit([&] { loaded = containers.load(container); });
  journal.begin()->lose(ids[0]);
  EXPECT_TRUE(commit().dead.empty());
}

TEST_F(DeferredCounts, WhatIsDeferredDuringARecountIsKeptForTheNext) {
  journal.begin()->lose(ids[0]);
  commit();
  RecountBatch first = read_batch();
  journal.begin()->lose(ids[1]);
  commit();
  EXPECT_EQ(commit_batch(std::move(first)).dead, std::vector{ids[0]});
  EXPECT_EQ(recount().dead, std::vector{ids[1]});
  EXPECT_FALSE(has_deferred());
}

TEST_F(DeferredCounts, ABlockThatOnlySeemsAliveCanBeUsedAgain) {
  journal.begin()->lose(ids[0]);
  commit();
  journal.begin()->gain(hold(ids[0]));
  commit();
  EXPECT_TRUE(recount().dead.empty());
  EXPECT_TRUE(reloaded(container)->keeps_bytes_of(ids[0].slot()));
}

TEST_F(DeferredCounts, AGainThatRestsOnAHoldCountsAtOnce) {
  Hold held = hold(ids[0]);
  journal.begin()->lose(ids[0]);
  commit();
  containers.note_deferral(container);
  share(ids[0]);
  commit();
  held = Hold();
  EXPECT_TRUE(containers.load(container)->is_alive(ids[0].slot()));
}

TEST_F(DeferredCounts, ARecordThatCannotBeScannedKeepsNoLaterOneWaiting) {
  const BlockId later = store_mapped(1).front();
  evict();
  Metadata::Batch batch(metadata);
  batch.amend(format::key(format::Table::deferred_counts, container), "\xff");
  metadata.write(batch);
  journal.begin()->lose(later);
  EXPECT_TRUE(commit().dead.empty());
  EXPECT_EQ(recount().dead, std::vector{later});
  EXPECT_EQ(unreadable, std::set{container});
  metadata.forgo_closing_flush();
}

TEST_F(DeferredCounts, ADamagedContainerIsPassedOver) {
  Metadata::Batch batch(metadata);
  batch.put(format::key(format::Table::container, container), "?");
  metadata.write(batch);
  share(ids[0]);
  commit();
  EXPECT_FALSE(read_batch().add_to(journal));
  EXPECT_EQ(unreadable, std::set{container});
  EXPECT_TRUE(has_deferred());
}

}  // namespace
}  // namespace slade::test
