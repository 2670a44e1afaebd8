#include <gtest/gtest.h>

#include <array>
#include <future>
#include <nlohmann/json.hpp>
#include <set>

#include "core/read/assembly_plan.h"
#include "core/read/block_cache.h"
#include "core/read/reminiscence.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"

namespace slade::test {
namespace {

TEST(BlockCache, AScanDoesNotFlushWhatIsReadAgain) {
  BlockCache cache(mib);
  std::array<std::byte, block_bytes> block{};
  const auto hits = [&](std::uint64_t first, std::uint64_t count) {
    std::uint64_t found = 0;
    for (std::uint64_t id = first; id < first + count; ++id) {
      BlockCache::Claim claim;
      found += cache.read_or_claim(BlockId(id), block, claim) == BlockCache::Found::hit ? 1 : 0;
      if (claim) claim.publish(false);
    }
    return found;
  };
  EXPECT_EQ(hits(1, 100), 0);
  EXPECT_EQ(hits(1, 100), 100);
  EXPECT_EQ(hits(1000, 10'000), 0);
  EXPECT_EQ(hits(1, 100), 100);
}

TEST(BlockCache, OnlyOneFillsABlockAndAFailedFillLeavesNothing) {
  BlockCache cache(mib);
  std::array<std::byte, block_bytes> block{};
  {
    const BlockCache::Claim claim = cache.claim(BlockId(1));
    EXPECT_TRUE(claim);
    EXPECT_FALSE(cache.claim(BlockId(1)));
    EXPECT_EQ(cache.read(BlockId(1), block), BlockCache::Found::being_filled);
  }
  EXPECT_EQ(cache.read(BlockId(1), block), BlockCache::Found::nothing);
}

TEST(AssemblyPlan, DividesMemoryByFragmentation) {
  std::vector<ContainerId> in_order(2000);
  std::vector<ContainerId> scattered(2000);
  for (std::size_t i = 0; i < in_order.size(); ++i) {
    in_order[i] = ContainerId{1 + i / 100};
    scattered[i] = ContainerId{1 + i % 20};
  }
  EXPECT_EQ(plan_assembly(in_order, 1000).area_blocks, 1000);
  EXPECT_EQ(plan_assembly(in_order, 1000).visits.size(), 10);
  const AssemblyPlan plan = plan_assembly(scattered, 1000);
  EXPECT_NEAR(static_cast<double>(plan.area_blocks), 485, 15);
  ASSERT_EQ(plan.visits.size(), 20);
  EXPECT_GE(plan.visits[3].positions.back(), 2 * plan.area_blocks - 20) << "it also reads for the next round";
  EXPECT_TRUE(plan_assembly(std::vector<ContainerId>(50), 1000).visits.empty());
}

TEST(Reminiscence, EndsCopyContainersAtTheFourSizes) {
  EXPECT_TRUE(is_poorly_used(153));
  EXPECT_FALSE(is_poorly_used(154));
  EXPECT_FALSE(ends_read_copy(200, 56, false));
  EXPECT_TRUE(ends_read_copy(200, 57, true));
  EXPECT_FALSE(ends_read_copy(150, 150, true));
  EXPECT_TRUE(ends_read_copy(150, 150, false));
  EXPECT_FALSE(ends_read_copy(400, 150, true));
  EXPECT_TRUE(ends_read_copy(880, 150, true));
}

std::uint64_t device_bytes_read(const Daemon& daemon) {
  return nlohmann::json::parse(daemon.ctl({"device", "list", "--json"}))[0]["read_bytes"];
}

std::string read_in_order(const std::string& uri, std::size_t bytes) {
  Client client(uri);
  std::string all;
  while (all.size() < bytes) all += client.read(all.size(), 64 * kib);
  return all;
}

TEST(Reading, ManyClonesAtOnceReadEachBlockOnce) {
  Daemon daemon({"post.schedule=manual"});
  const std::string image = blocks(1, 2048);
  Client(daemon.volume("gold")).write(0, image);
  daemon.ctl({"volume", "snapshot", "gold", "s"});
  for (int i = 0; i < 8; ++i) daemon.ctl({"volume", "clone", "gold@s", std::to_string(i)});
  daemon.restart();
  const std::uint64_t before = device_bytes_read(daemon);
  std::array<std::future<std::string>, 8> readers;
  for (std::size_t i = 0; i < readers.size(); ++i)
    readers[i] = std::async(std::launch::async, read_in_order, daemon.uri(std::to_string(i)), image.size());
  for (std::future<std::string>& reader : readers) EXPECT_SAME_BYTES(reader.get(), image);
  EXPECT_EQ(daemon.stat("read_cache_misses"), 2048);
  EXPECT_LE(device_bytes_read(daemon) - before, image.size() * 12 / 10);
}

TEST(Reading, WritesFillTheCacheAndDeadBlocksLeaveIt) {
  Daemon daemon({"post.schedule=manual"});
  Client client(daemon.volume("a"));
  client.write(0, blocks(1, 300), 1);
  const std::uint64_t before = device_bytes_read(daemon);
  EXPECT_SAME_BYTES(client.read(0, 300 * block_bytes), blocks(1, 300));
  EXPECT_EQ(device_bytes_read(daemon), before);

  client.write(0, blocks(1000, 100));
  client.trim(100 * block_bytes, 50 * block_bytes, 1);
  EXPECT_EQ(daemon.stat("read_cache_blocks"), 250);
  EXPECT_SAME_BYTES(client.read(0, 300 * block_bytes),
                    blocks(1000, 100) + std::string(50 * block_bytes, '\0') + blocks(151, 150));
}

TEST(Reading, ACacheRequestSparesLaterReadsTheDevice) {
  Daemon daemon({"post.schedule=manual"});
  Client(daemon.volume("a")).write(mib, blocks(1, 4096), 1);
  daemon.restart();
  Client client(daemon.uri("a"));
  client.cache(5 * mib, 100 * mib);
  EXPECT_EQ(daemon.stat("read_cache_blocks"), 3072);
  const std::uint64_t before = device_bytes_read(daemon);
  EXPECT_SAME_BYTES(client.read(5 * mib, 3072 * block_bytes), blocks(1025, 3072));
  EXPECT_EQ(device_bytes_read(daemon), before);
}

TEST(Reading, ACacheRequestLoadsNoMoreThanTheCacheHolds) {
  Daemon daemon({"post.schedule=manual", "read.cache=4M"});
  Client(daemon.volume("a")).write(0, blocks(1, 4096), 1);
  daemon.restart();
  const std::uint64_t before = device_bytes_read(daemon);
  Client(daemon.uri("a")).cache(0, 16 * mib);
  EXPECT_GT(device_bytes_read(daemon) - before, 2 * mib);
  EXPECT_LE(device_bytes_read(daemon) - before, 4 * mib);
}

TEST(Reading, ACacheRequestLoadsOnlyWhatALimitHasChargedItFor) {
  Daemon daemon({"post.schedule=manual"});
  Client(daemon.volume("a")).write(3 * mib, blocks(1, 512), 1);
  daemon.ctl({"volume", "set", "a", "--bandwidth", "10G"});
  daemon.restart();
  Client(daemon.uri("a")).cache(0, 128 * mib);
  EXPECT_EQ(daemon.stat("read_cache_blocks"), 256);
}

TEST(Reading, InOrderReadsAheadAndAtRandomDoesNot) {
  Daemon daemon({"post.schedule=manual"});
  Client(daemon.volume("a")).write(0, blocks(1, 4096), 1);
  daemon.restart();
  Client client(daemon.uri("a"));
  for (std::uint64_t i = 0; i < 100; ++i) client.read(i * 1237 % 4096 * block_bytes, block_bytes);
  EXPECT_EQ(daemon.stat("read_cache_blocks"), 100);
  for (std::uint64_t i = 0; i < 16; ++i) client.read(i * 64 * kib, 64 * kib);
  wait_until("it has read ahead", [&] { return daemon.stat("read_cache_blocks") > 500; });
}

// A volume that takes 16 blocks from each of 24 containers, after enough of its own for read-ahead to reach
// its full size.
class ReadingScatteredData : public testing::Test {
 protected:
  ReadingScatteredData() {
    daemon.set_config("[[device]]\npath = \"disk\"\nsize = \"160M\"\nkind = \"hdd\"\n");
    daemon.set_settings(
        {"post.schedule=manual", "compression=none", "inline.policy=lru", "inline.threshold=1"});
    daemon.start();
    Client source(daemon.volume("source"));
    for (std::uint64_t i = 0; i < 24; ++i) {
      source.write(i * 4 * mib, blocks(1 + i * 1024, 1024));
      image += blocks(500 + i * 1024, 16);
    }
    Client(daemon.volume("a")).write(0, image, 1);
    daemon.restart();
    restore();
    wait_until("copies are made", [&] { return daemon.stat("dupe_blocks") == std::uint64_t{24} * 16; });
    daemon.restart();
  }

  void restore() const { EXPECT_SAME_BYTES(read_in_order(daemon.uri("a"), image.size()), image); }

  Daemon daemon{Daemon::NotStarted{}};
  std::string image = blocks(100'000, 2048);
};

TEST_F(ReadingScatteredData, MakesCopiesThatLastAreCountedApartAndGoWithTheirOriginals) {
  restore();
  EXPECT_EQ(daemon.stat("dupe_hits"), 24 * 16);
  daemon.ctl({"optimize"});
  EXPECT_EQ(daemon.stat("dupe_blocks"), 24 * 16);
  EXPECT_EQ(daemon.stat("stored_blocks"), 26 * 1024);
  daemon.stop();
  daemon.ctl({"check"});
  daemon.start();
  for (const char* name : {"a", "source"}) daemon.ctl({"volume", "delete", name});
  daemon.ctl({"optimize"});
  EXPECT_EQ(daemon.stat("used_bytes"), 0);
}

TEST_F(ReadingScatteredData, CopiesDoNotKeepTheirDeviceFromLeaving) {
  daemon.ctl({"device", "add", daemon.path("new"), "200M", "--kind", "hdd"});
  daemon.ctl({"device", "remove", daemon.path("disk")});
  EXPECT_EQ(daemon.stat("dupe_blocks"), 0);
  restore();
}

TEST_F(ReadingScatteredData, SurvivesDamagedCopiesAndGivesTheirSpaceToWrites) {
  // The originals lie in the first 100 MiB.
  std::set<std::string> copied;
  const std::string_view scattered = std::string_view(image).substr(8 * mib);
  for (std::size_t at = 0; at < scattered.size(); at += block_bytes)
    copied.emplace(scattered.substr(at, block_bytes));
  for (std::uint64_t at = 100 * mib; at < 120 * mib; at += block_bytes) {
    if (copied.contains(read_file_part(daemon.path("disk"), at, block_bytes)))
      patch_file(daemon.path("disk"), at, "damage");
  }
  restore();
  EXPECT_EQ(daemon.stat("dupe_hits"), 0);
  EXPECT_EQ(daemon.stat("damaged_blocks"), 0);
  daemon.restart();
  restore();
  wait_until("copies are made again", [&] { return daemon.stat("dupe_blocks") > 0; });
  EXPECT_EQ(errno_of([&] { Client(daemon.volume("big")).write(0, blocks(200'000, 15'000)); }), ENOSPC);
  EXPECT_EQ(daemon.stat("dupe_blocks"), 0);
}

}  // namespace
}  // namespace slade::test
