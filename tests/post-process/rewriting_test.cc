#include <gtest/gtest.h>

#include <nlohmann/json.hpp>
#include <numeric>
#include <random>
#include <thread>

#include "core/io/disk_space.h"
#include "core/io/files.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"
#include "tests/support/live_engine.h"

namespace slade::test {
namespace {

using format::Table;
using namespace std::chrono_literals;

class Rewriting : public testing::Test, protected LiveEngine {
 protected:
  // Each in a container of its own.
  void write_one_by_one(const std::string& name, std::uint64_t first_content, std::uint64_t count) {
    for (std::uint64_t block = 0; block < count; ++block) {
      write(name, block, text_blocks(first_content + block));
      settle();
    }
  }
  // Writes the blocks in random order, a few to a container.
  void write_scattered(const std::string& name, std::uint64_t count) {
    std::vector<std::uint64_t> order(count);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), std::mt19937(1));
    for (std::size_t i = 0; i < count; ++i) {
      write(name, order[i], blocks(1 + order[i]));
      if (i % 256 == 255) settle();
    }
  }
  std::size_t count_runs(const std::string& name) {
    Volume::Survey leaf;
    volume(name).reactor().run(volume(name).survey({BlockNumber{0}, BlockNumber{container_slots}}, leaf));
    std::size_t runs = 1;
    for (std::size_t i = 1; i < leaf.ids.size(); ++i)
      runs += leaf.ids[i].packed() == leaf.ids[i - 1].packed() + 1 ? 0 : 1;
    return runs;
  }

  const post::Options manual{.schedule = post::Schedule::manual, .workers = 2};
};

TEST_F(Rewriting, ResolvesForwardsInSharedLeavesWithoutUnsharingThem) {
  BackgroundWork background(pool, manual);
  const std::uint64_t far = 3 * gib / block_bytes * 3;
  write("original", 0, blocks(1, 2000));
  background.optimize();
  write("a", 0, blocks(1, 1000));
  write("a", far, blocks(1001, 1000));
  pool.catalog().snapshot({"a"}, "s");
  pool.catalog().clone("a@s", "b");
  pool.catalog().clone("a@s", "c");
  // Each now has its own copy of the leaves in memory.
  for (const char* name : {"a", "a@s", "b", "c"}) EXPECT_SAME_BYTES(read(name, 0, 1000), blocks(1, 1000));
  const std::size_t pages = count(Table::map_page);

  background.optimize();
  EXPECT_EQ(count(Table::container), 2);
  EXPECT_EQ(count(Table::forwards), 0);
  EXPECT_EQ(count(Table::map_page), pages);
  write("b", 0, blocks(9000));
  for (const char* name : {"a", "original"}) pool.catalog().remove(name);
  background.optimize();
  for (const char* name : {"a@s", "b", "c"})
    EXPECT_SAME_BYTES(read(name, 1, 999) + read(name, far, 1000), blocks(2, 1999));
  EXPECT_EQ(usage().stored, 2001);
}

TEST_F(Rewriting, ClonesMayCopyALeafWhileItIsBeingRepointed) {
  BackgroundWork background(pool, manual);
  constexpr std::uint64_t leaves = 24;
  write("original", 0, blocks(1, 8));
  for (int round = 0; round < 4; ++round) {
    const std::string name = fmt::format("v{}", round);
    for (std::uint64_t leaf = 0; leaf < leaves; ++leaf) write(name, leaf * container_slots, blocks(1, 8));
    pool.catalog().snapshot({name}, "s");
    std::vector<std::string> clones;
    while (clones.size() < 8) {
      pool.catalog().clone(name + "@s", clones.emplace_back(fmt::format("{}-{}", name, clones.size())));
      for (std::uint64_t leaf = 0; leaf < leaves; ++leaf) read(clones.back(), leaf * container_slots, 1);
    }
    const std::jthread optimizing([&] { background.optimize(); });
    for (std::uint64_t leaf = 0; leaf < leaves; ++leaf) {
      for (const std::string& clone : clones) {
        write(clone, leaf * container_slots + 8, blocks(9));
        ASSERT_EQ(read(clone, leaf * container_slots, 9), blocks(1, 9));
      }
      parts.journal.commit_blocking();
    }
  }
  background.optimize();
  EXPECT_EQ(usage().stored, 9);
  EXPECT_EQ(count(Table::forwards), 0);
}

TEST_F(Rewriting, AContainerThatOutlivesItsForwardsKeepsNoListOfThem) {
  BackgroundWork background(pool, manual);
  write("a", 0, blocks(1) + blocks(1));
  background.optimize();
  EXPECT_EQ(usage().stored, 1);
  EXPECT_EQ(count(Table::forwards), 0);
}

TEST_F(Rewriting, GathersTinyContainersForTheVolumeThatWroteThemAndKeepsTheIndexExact) {
  BackgroundWork background(pool, manual);
  write_one_by_one("a", 1, 30);
  write_one_by_one("b", 100, 20);
  background.optimize();
  EXPECT_EQ(count(Table::container), 2);
  EXPECT_EQ(parts.totals.usage_of(volume("b").id()).stored, 20);
  EXPECT_EQ(usage().post_deduplicated, 0);
  EXPECT_SAME_BYTES(read("a", 0, 30), text_blocks(1, 30));

  const std::uint64_t moved = background.status().figures.moved_blocks;
  write("c", 0, text_blocks(1, 30));
  background.optimize();
  EXPECT_EQ(usage().stored, 50);
  EXPECT_EQ(background.status().figures.moved_blocks, moved);
}

TEST_F(Rewriting, HappensUnasked) {
  const BackgroundWork background(pool, {});
  write_one_by_one("a", 1, 30);
  wait_until("they are gathered", [&] {
    clock->skip(60s);
    return count(Table::container) <= 8;
  });
  EXPECT_SAME_BYTES(read("a", 0, 30), text_blocks(1, 30));
}

TEST_F(Rewriting, LaysScatteredDataOutInOrderOnceAndLeavesOtherVolumesBlocksAlone) {
  write_scattered("a", 4096);
  BackgroundWork background(pool, manual);
  background.optimize();
  EXPECT_EQ(count_runs("a"), 1);
  EXPECT_EQ(usage().dead_bytes, 0);
  EXPECT_EQ(count(Table::container), 4);

  // The same contents in an order that no layout can serve too.
  const std::uint64_t moved = background.status().figures.relocated_blocks;
  for (const char* name : {"a", "b"}) {
    for (std::uint64_t block = 0; block < 512; ++block)
      write(name, 8192 + block, blocks(1 + block % 2 * 7 + block * 8 % 4096));
  }
  background.optimize();
  EXPECT_EQ(background.status().figures.relocated_blocks, moved);
  EXPECT_EQ(usage().stored, 4096);
  EXPECT_SAME_BYTES(read("a", 0, 4096), blocks(1, 4096));
}

TEST(Tidying, CompactsTheMetadataOnceMuchOfItHasDied) {
  const LiveEngine engine;
  // Beside the pool's own, which only its committer may write to.
  Metadata metadata({engine.scratch / "other", 256 * mib, Metadata::Mode::create});
  post::MetadataTidier tidier(metadata, engine.parts.totals);
  tidier.tidy_if_bloated();
  const auto change = [&](std::uint64_t first, std::uint64_t end, bool erases) {
    for (std::uint64_t number = first; number < end; ++number) {
      Metadata::Batch batch(metadata);
      const std::string key = format::key(Table::fingerprints, number);
      erases ? batch.erase(key) : batch.put(key, std::string(mib, 'x'));
      metadata.write(batch, Metadata::Write::unsynced);
    }
  };
  change(0, 8, false);
  change(0, 8, true);
  tidier.tidy_if_bloated();
  EXPECT_GT(metadata.disk_bytes(), 8 * mib) << "too little to be worth it";
  change(8, 40, false);
  change(8, 40, true);
  tidier.tidy_if_bloated();
  wait_until("its files are gone", [&] { return metadata.disk_bytes() < mib; });
}

TEST(RewritingInTheDaemon, OnlyWhatIsReadInOrderIsLaidOutUnaskedEvenAfterARestart) {
  Daemon daemon;
  daemon.volume("a");
  std::vector<std::pair<std::uint64_t, std::string>> writes;
  for (std::uint64_t block = 0; block < 8192; ++block)
    writes.emplace_back(block * block_bytes, blocks(1 + block));
  std::shuffle(writes.begin(), writes.end(), std::mt19937(1));
  Client(daemon.uri("a")).write_pipelined(writes);
  daemon.ctl({"volume", "snapshot", "a", "s"});
  Client(daemon.uri("a")).write(0, blocks(50'000));
  wait_until("the backlog has gone", [&] { return daemon.stat("backlog_bytes") == 0; });
  EXPECT_EQ(daemon.stat("relocated_bytes"), 0);

  daemon.set_settings({"post.schedule=manual"});
  daemon.restart();
  {
    Client reader(daemon.uri("a@s"));
    for (std::uint64_t piece = 0; piece < 32; ++piece) reader.read(piece * mib, mib);
  }
  daemon.set_settings({});
  daemon.restart();
  wait_until("it is laid out", [&] { return daemon.stat("relocated_bytes") >= 31 * mib; });
  // The snapshot's own first leaf may still name the old ids.
  EXPECT_EQ(
      nlohmann::json::parse(run({"nbdinfo", "--json", "--map=qemu:dirty-bitmap:s", daemon.uri("a")}).out)
          .size(),
      2);
  EXPECT_SAME_BYTES(Client(daemon.uri("a@s")).read(0, 32 * mib), blocks(1, 8192));
  daemon.crash();
  daemon.ctl({"check"});
}

TEST(RewritingInTheDaemon, RelocatedBlocksAreStillFoundInline) {
  // The cache holds far fewer fingerprints than that, so only hooks lead to them.
  const Daemon daemon({"post.schedule=manual", "inline.cache=256K"});
  std::vector<std::pair<std::uint64_t, std::string>> writes;
  for (std::uint64_t block = 0; block < 16'384; ++block)
    writes.emplace_back(block * block_bytes, blocks(1 + block));
  std::shuffle(writes.begin(), writes.end(), std::mt19937(1));
  Client(daemon.volume("a")).write_pipelined(writes);
  daemon.ctl({"optimize"});
  Client copy(daemon.volume("b"));
  for (std::uint64_t piece = 0; piece < 64; ++piece) copy.write(piece * mib, blocks(1 + piece * 256, 256));
  EXPECT_GT(daemon.stat("inline_deduplicated_blocks", "b"), 8192);
}

TEST(RewritingInTheDaemon, MetadataShrinksWithTheData) {
  for (const auto& [setting, bytes_per_block] :
       {std::pair("post.segments=false", 96), {"post.segments=true", 96 + 16}}) {
    Daemon daemon({"post.schedule=manual", setting});
    {
      Client client(daemon.volume("a"));
      for (std::uint64_t piece = 0; piece < 16; ++piece)
        client.write(piece * 4 * mib, blocks(1 + piece * container_slots, container_slots));
      daemon.ctl({"optimize"});
      // Too many survive for the containers to be emptied.
      for (std::uint64_t piece = 0; piece < 16; ++piece) client.trim(piece * 4 * mib, 3 * mib);
    }
    daemon.ctl({"optimize"});
    daemon.stop();
    EXPECT_LT(allocated_bytes(daemon.pool() + "/metadata"), 4 * kib * bytes_per_block + 64 * kib);
    daemon.ctl({"check"});
  }
}

}  // namespace
}  // namespace slade::test
