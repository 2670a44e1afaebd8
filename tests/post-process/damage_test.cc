#include <gtest/gtest.h>

#include <future>

#include "core/io/files.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"
#include "tests/support/raw_client.h"

namespace slade::test {
namespace {

// Volumes a and b share 100 blocks, and the one with contents 8 is damaged on the device.
class Damage : public testing::TestWithParam<const char*> {
 protected:
  Damage() {
    Client(daemon.volume("a")).write(0, blocks(1, 100));
    Client(daemon.volume("b")).write(mib, blocks(1, 100));
    daemon.ctl({"optimize"});
    daemon.restart();  // Or the read cache would have the sound contents.
    patch_file(daemon.pool() + "/data.img", (16 + 7) * block_bytes + 100, "damage");
  }

  void expect_healed() {
    EXPECT_SAME_BYTES(Client(daemon.uri("a")).read(0, 100 * block_bytes), blocks(1, 100));
    EXPECT_SAME_BYTES(Client(daemon.uri("b")).read(mib, 100 * block_bytes), blocks(1, 100));
    EXPECT_EQ(daemon.stat("damaged_blocks"), 0);
    daemon.ctl({"scrub"});
  }

  Daemon daemon{{GetParam(), "post.schedule=manual"}};
};

INSTANTIATE_TEST_SUITE_P(Shared, Damage, testing::Values("inline.policy=slade", "inline.policy=none"),
                         [](const auto& each) { return each.index == 0 ? "inline" : "by_forwards"; });

TEST_P(Damage, ScrubNamesEveryVolumeAndOffset) {
  const Outcome outcome = daemon.try_ctl({"scrub"});
  EXPECT_EQ(outcome.status, 1);
  EXPECT_MENTIONS(outcome.out, "data.img is damaged");
  EXPECT_MENTIONS(outcome.out,
                  "Unreadable: volume a, 4096 bytes at offset 28672\nUnreadable: volume b, 4096 bytes at "
                  "offset 1077248\nVerified 400 KiB; 1 blocks");
  EXPECT_MENTIONS(daemon.ctl({"stats"}), "1 blocks are damaged");
}

TEST_P(Damage, IsHealedForAllByWritingTheSameContentsEvenAfterACrash) {
  EXPECT_EQ(errno_of([&] { Client(daemon.uri("b")).read(mib + 7 * block_bytes, 1); }), EIO);
  daemon.crash();
  daemon.start();
  EXPECT_EQ(daemon.stat("damaged_blocks"), 1);
  Client(daemon.volume("c")).write(0, blocks(8));
  expect_healed();
  daemon.crash();
  daemon.ctl({"check"});
  daemon.start();
  expect_healed();
  for (const char* name : {"a", "b", "c"}) daemon.ctl({"volume", "delete", name});
  daemon.ctl({"optimize"});
  EXPECT_EQ(daemon.stat("used_bytes"), 0);
}

TEST_P(Damage, ThatNobodyHasNoticedIsHealedByTheMergeThatWouldSpreadIt) {
  daemon.set_settings({"inline.policy=none", "post.schedule=manual"});
  daemon.restart();
  Client(daemon.volume("c")).write(0, blocks(8));
  daemon.ctl({"optimize"});
  EXPECT_SAME_BYTES(Client(daemon.uri("c")).read(0, block_bytes), blocks(8));
  expect_healed();
  EXPECT_EQ(daemon.stat("stored_blocks"), 100);
}

TEST_P(Damage, IsForgottenOnceTheBlockReadsRightOrIsOverwritten) {
  EXPECT_EQ(daemon.try_ctl({"scrub"}).status, 1);
  patch_file(daemon.pool() + "/data.img", (16 + 7) * block_bytes, blocks(8));
  daemon.ctl({"scrub"});
  expect_healed();

  patch_file(daemon.pool() + "/data.img", (16 + 7) * block_bytes, "damage");
  EXPECT_EQ(daemon.try_ctl({"scrub"}).status, 1);
  Client(daemon.uri("a")).write(7 * block_bytes, blocks(777));
  Client(daemon.uri("b")).trim(mib + 7 * block_bytes - 10, block_bytes + 10);
  EXPECT_EQ(daemon.stat("damaged_blocks"), 0);
  daemon.ctl({"scrub"});
}

TEST(Scrub, FindsDamageInAMetadataFile) {
  Daemon daemon;
  Client(daemon.volume("a")).write(0, blocks(1, 2048));
  daemon.restart();
  daemon.ctl({"scrub"});
  for (const std::filesystem::path& file : std::filesystem::directory_iterator(daemon.pool() + "/metadata")) {
    if (file.extension() == ".sst") patch_file(file, std::filesystem::file_size(file) / 2, "damage");
  }
  EXPECT_MENTIONS(daemon.try_ctl({"scrub"}).out, "Damage: the metadata: ");
  daemon.kill();
}

// The last is beyond those that a write heals at once, and its new copy is too short a run for a merge.
TEST(Healing, ReachesEveryDamagedBlockInTheBackground) {
  constexpr std::size_t count = 8300;
  Daemon daemon({"inline.policy=none", "post.schedule=manual", "post.min_run=4", "compression=none"});
  Client(daemon.volume("a")).write(0, blocks(1, count));
  daemon.ctl({"optimize"});
  daemon.restart();
  patch_file(daemon.pool() + "/data.img", 16 * block_bytes, std::string(count * block_bytes, 'x'));
  EXPECT_EQ(daemon.try_ctl({"scrub"}).status, 1);
  ASSERT_EQ(daemon.stat("damaged_blocks"), count);
  Client(daemon.volume("b")).write(0, blocks(count));
  daemon.ctl({"optimize"});
  EXPECT_SAME_BYTES(Client(daemon.uri("a")).read((count - 1) * block_bytes, block_bytes), blocks(count));
}

TEST(Healing, MergesADamagedDuplicateHoweverShortItsRun) {
  Daemon daemon(
      {"inline.policy=none", "post.schedule=manual", "post.min_run=4", "compression=none", "capacity=64M"});
  Client(daemon.volume("a")).write(0, blocks(1));
  daemon.ctl({"optimize"});
  Client(daemon.volume("b")).write(0, blocks(2) + blocks(1));
  daemon.restart();
  const std::string device = daemon.pool() + "/data.img";
  patch_file(device, read_file(device).find(blocks(2)) + block_bytes, "damage");
  ASSERT_EQ(errno_of([&] { Client(daemon.uri("b")).read(block_bytes, 1); }), EIO);
  daemon.ctl({"optimize"});
  EXPECT_SAME_BYTES(Client(daemon.uri("b")).read(block_bytes, block_bytes), blocks(1));
  EXPECT_EQ(daemon.stat("damaged_blocks"), 0);
}

TEST(Scrub, ReportsNoDamageInBlocksThatAreMergedAndMovedUnderIt) {
  constexpr std::size_t count = 2048;
  constexpr int copies = 6;
  Daemon daemon({"inline.policy=none", "post.schedule=manual"});
  Client(daemon.volume("original")).write(0, blocks(1, count));
  for (int copy = 0; copy < copies; ++copy) {
    Client(daemon.volume("copy" + std::to_string(copy))).write(0, blocks(1, count));
    auto merging = std::async(std::launch::async, [&] { daemon.ctl({"optimize"}); });
    do {
      const Outcome outcome = daemon.try_ctl({"scrub", "--rate", "0"});
      ASSERT_EQ(outcome.status, 0) << outcome.out << outcome.err;
    } while (merging.wait_for(std::chrono::seconds(0)) != std::future_status::ready);
    merging.get();
  }
  EXPECT_EQ(daemon.stat("stored_blocks"), count);
  EXPECT_EQ(daemon.stat("damaged_blocks"), 0);
}

TEST(Scrub, KeepsToItsRateReportsProgressAndEndsAtAStop) {
  Daemon daemon;
  Client(daemon.volume("a")).write(0, blocks(1, 2048));
  const RawClient client(daemon.pool() + "/control.sock");
  client.send(R"({"command": "scrub", "bytes_per_second": 1, "progress": true})"
              "\n");
  client.stop_sending();
  const std::string first = R"({"progress":{"done_bytes":4194304,"total_bytes":8388608}})"
                            "\n";
  for (int i = 0; i < 2; ++i) EXPECT_EQ(client.receive(first.size()), first);
  daemon.stop();
  EXPECT_MENTIONS(client.receive(mib), "ESHUTDOWN");
}

}  // namespace
}  // namespace slade::test
