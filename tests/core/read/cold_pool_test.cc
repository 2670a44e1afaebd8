#include <gtest/gtest.h>

#include "core/container/locators.h"
#include "tests/support/live_engine.h"

namespace slade::test {
namespace {

using format::Compression;
using format::Table;

// The table of containers has room for almost none. Container 1 holds all of volume a.
class ColdPool : public testing::Test, protected LiveEngine {
 protected:
  static constexpr std::uint64_t stored = 300;
  static constexpr ContainerId container{1};

  ColdPool() : LiveEngine(0) {
    write("a", 0, text_blocks(1, stored));
    settle();
  }

  void evict() {
    wait_until("the container leaves memory", [this] {
      for (int left = 32; left > 0; --left) parts.containers.load(ContainerId{++absent});
      return !parts.containers.find(container);
    });
  }
  void optimize(Compression compression) {
    BackgroundWork(pool, {post::Schedule::manual, compression}).optimize();
  }
  // Reads each block with its container out of memory, and gives how many of the reads loaded it.
  std::uint64_t count_loads(std::uint64_t first) {
    std::uint64_t loads = 0;
    for (std::uint64_t block = first; block < stored; ++block) {
      evict();
      EXPECT_SAME_BYTES(read("a", block, 1), text_blocks(1 + block)) << block;
      loads += parts.containers.find(container) ? 1 : 0;
    }
    return loads;
  }
  // Beside the committer, which has nothing to do.
  void put(const std::string& key, const std::string& value) {
    Metadata::Batch batch(parts.metadata);
    batch.put(key, value);
    parts.metadata.write(batch);
  }

  std::uint64_t absent = 1000;
};

class ColdPoolPacked : public ColdPool, public testing::WithParamInterface<Compression> {};

TEST_P(ColdPoolPacked, MostSmallReadsLoadNoContainerBeforeOrAfterAMove) {
  EXPECT_EQ(count_loads(0), stored / 64);
  trim("a", 0, 70);
  optimize(GetParam());
  EXPECT_EQ(count(Table::locator), 4);
  EXPECT_LE(count_loads(70), 4);
  evict();
  EXPECT_SAME_BYTES(read("a", 110, 30), text_blocks(111, 30));
}

INSTANTIATE_TEST_SUITE_P(, ColdPoolPacked,
                         testing::Values(Compression::none, Compression::zstd, Compression::dense));

TEST_F(ColdPool, AContainerThatIsReadOftenComesToBeLoaded) {
  evict();
  for (int left = 64; left > 0; --left) read("a", 62, 4);
  EXPECT_TRUE(parts.containers.find(container));
}

TEST_F(ColdPool, ALocatorThatIsStaleOrDamagedOnlyCostsTime) {
  const std::string key = format::key(Table::locator, format::Locator::number_for({container, Slot{256}}));
  format::Locator stale = format::decode_locator(parts.metadata.get(key).value());
  --stale.extents.front().first;
  for (const std::string& value : {format::encode(stale), std::string("?")}) {
    put(key, value);
    EXPECT_EQ(count_loads(256), stored - 256);
  }
  EXPECT_EQ(usage().damaged, 0);
}

TEST_F(ColdPool, DamageBehindALocatorIsFoundAndMarked) {
  const Extent place = parts.containers.load(container)->record().extents.front();
  patch_file(scratch / "pool/data.img", place.first * block_bytes, "wrong");
  evict();
  EXPECT_MENTIONS(failure_of([this] { read("a", 0, 1); }), "its checksum does not match");
  EXPECT_EQ(usage().damaged, 1);
  EXPECT_EQ(count(Table::locator), 0);
}

TEST_F(ColdPool, TrimmedSpaceComesBackWithNobodyAsking) {
  evict();
  trim("a", 0, stored);
  settle();
  wait_until("the space is free", [this] { return parts.totals.used_blocks() == 0; });
  for (const Table table : {Table::locator, Table::deferred_counts, Table::container})
    EXPECT_EQ(count(table), 0) << raw(table);
}

TEST_F(ColdPool, ADeletionShowsAsUnderWayUntilItsBlocksAreReleased) {
  evict();
  pool.catalog().remove("a");
  wait_until("it has ended", [this] { return pool.stats(false).dead_pages == 0; });
  EXPECT_EQ(parts.totals.usage().stored, 0);
}

TEST_F(ColdPool, TheCommitterReadsNothingWhateverGuestsAndJobsDo) {
  const std::uint64_t before = pool.committers_reads();
  const auto when_cold = [this](const std::function<void()>& change) {
    evict();
    change();
    settle();
  };
  when_cold([this] { pool.catalog().snapshot({"a"}, "s"); });
  when_cold([this] { write("a", 7, text_blocks(1, 9)); });
  when_cold([this] { trim("a", 100, 100); });
  when_cold([this] { pool.catalog().remove("a@s"); });
  when_cold([this] { optimize(Compression::zstd); });
  when_cold([this] {
    parts.journal.begin()->survey({}, parts.containers.last_id());
    parts.journal.commit_blocking();
    optimize(Compression::zstd);
  });
  EXPECT_EQ(usage().stored, stored - 107);
  EXPECT_GT(before, 0) << "recovery reads, and is counted";
  EXPECT_EQ(pool.committers_reads(), before);
}

TEST_F(ColdPool, FreshStatsIncludeWhatWasDeferred) {
  evict();
  trim("a", 0, 100);
  EXPECT_EQ(usage().stored, stored - 100);
  EXPECT_GT(parts.containers.deferrals(), 0);
}

}  // namespace
}  // namespace slade::test
