#include <fmt/format.h>

#include <atomic>
#include <csignal>
#include <random>
#include <thread>

#include "core/commit/local_commits.h"
#include "core/io/files.h"
#include "tests/support/two_pools.h"

namespace slade::test {
namespace {

// The source is made anew on three devices, with data in all forms on each.
class DeviceRemoval : public TwoPools {
 protected:
  DeviceRemoval() {
    source.stop();
    std::filesystem::remove_all(source.pool());
    std::string config;
    for (const char* name : {"a.img", "b.img", "c.img"})
      config += fmt::format("[[device]]\npath = '{}'\nsize = '32M'\n", name);
    source.set_config(config);
    source.start();
    source.volume("v", "32M");
    write(source, 0, text_blocks(1, 2000) + blocks(3000, 1000));
    write(source, 3000, shifted(blocks(3000, 1000), 512));
    source.ctl({"optimize"});
    write(source, 4000, blocks(5000, 1500));
    snapshot("v@s");
    data = contents_of(source, "v");
  }

  [[nodiscard]] std::string states() const {
    std::string text;
    for (const nlohmann::json& device : nlohmann::json::parse(source.ctl({"device", "list", "--json"})))
      text +=
          fmt::format("{} {};", std::filesystem::path(device.at("path").get<std::string>()).stem().string(),
                      device.at("state").get<std::string>());
    return text;
  }
  void expect_whole() {
    source.stop();
    source.ctl({"check"});
    source.start();
    source.ctl({"scrub"});
    source.ctl({"status"});
    EXPECT_SAME_BYTES(contents_of(source, "v@s"), data);
  }
  void start_without_b() {
    if (source.is_running()) source.stop();
    std::filesystem::rename(b, source.path("away"));
    EXPECT_MENTIONS(source.refusal(), "--without-device " + b);
    source.start({"--without-device", b});
  }

  // Stops the pool as if the power had failed while a flushed block of b was only in the commit log.
  std::uint64_t leave_a_block_in_the_log() {
    source.stop();
    const std::string stored = read_file(b);
    std::uint64_t number = 5000;
    while (stored.find(blocks(number)) == std::string::npos) number += 16;
    const std::uint64_t offset = stored.find(blocks(number));
    patch_file(b, offset, "never written");
    Metadata metadata({source.pool() + "/metadata", 8 * mib});
    LocalCommits commits(metadata, mib, std::make_shared<DeviceOpener>());
    EXPECT_TRUE(commits.write_small(Metadata::Batch(metadata),
                                    {{{DeviceId{1}, offset / block_bytes, 1}, blocks(number)}}));
    return (number - 1000) * block_bytes;
  }

  const std::string b = source.path("b.img");
  std::string data;
};

// Field report: a disk is failing, or was added by mistake.
TEST_F(DeviceRemoval, GoesOnUnderVerifiedIo) {
  std::string model = data;
  std::atomic<std::uint64_t> requests = 0;
  {
    Client client(source.uri("v"));
    const std::jthread guest([&](const std::stop_token& stop) {
      for (std::mt19937_64 random(1); !stop.stop_requested(); ++requests) {
        const std::uint64_t offset = random() % 6000 * block_bytes;
        const std::string block = blocks(100'000 + random() % 3000);
        client.write(offset, block, random() % 8 == 0 ? 1 : 0);
        model.replace(offset, block_bytes, block);
        const std::uint64_t other = random() % 6000 * block_bytes;
        ASSERT_TRUE(client.read(other, 4 * block_bytes) == model.substr(other, 4 * block_bytes));
      }
    });
    wait_until("it writes", [&] { return requests > 50; });
    source.ctl({"device", "remove", b});
    EXPECT_EQ(run({"flock", "-n", b, "true"}).status, 0);
    std::filesystem::remove(b);
    wait_until("it writes on", [&, enough = requests + 50] { return requests > enough; });
  }
  EXPECT_EQ(states(), "a online;c online;");
  EXPECT_EQ(source.stat("capacity_bytes"), 64 * mib - 128 * kib);
  source.kill();
  source.start();
  expect_whole();
  EXPECT_SAME_BYTES(contents_of(source, "v"), model);
}

TEST_F(DeviceRemoval, LeavesTheDeviceBlankForAnyPool) {
  source.ctl({"device", "remove", b});
  source.ctl({"device", "remove", b});
  target.ctl({"device", "add", b});
  expect_whole();
  target.ctl({"device", "remove", b});
  source.ctl({"device", "add", b});
  expect_whole();
  EXPECT_EQ(states(), "a online;c online;b online;");
}

TEST_F(DeviceRemoval, IsRefusedBeforehandIfTheRestLacksRoom) {
  source.ctl({"device", "remove", source.path("a.img")});
  source.volume("more", "32M");
  write(source, 0, blocks(20'000, 6000), "more");
  EXPECT_MENTIONS(source.try_ctl({"device", "remove", b}).err, "have room for");
  EXPECT_MENTIONS(source.try_ctl({"device", "replace", b, source.path("d.img"), "2M"}).err, "have room for");
  EXPECT_FALSE(std::filesystem::exists(source.path("d.img")));
  EXPECT_MENTIONS(source.try_ctl({"device", "remove", source.path("d.img")}).err,
                  "not a device of this pool");
  EXPECT_EQ(states(), "b online;c online;");

  source.ctl({"device", "replace", b, source.path("d.img")});
  std::filesystem::remove(b);
  expect_whole();
  EXPECT_EQ(states(), "c online;d online;");
}

TEST_F(DeviceRemoval, GoesOnByItselfAfterACrash) {
  source.stop();
  source.start({"--remove-device", b});
  source.crash();
  source.start();
  wait_until("it has left", [&] { return states() == "a online;c online;"; });
  std::filesystem::remove(b);
  expect_whole();
}

TEST_F(DeviceRemoval, WaitsForWhatCannotBeReadToBeHealedOrGivenUp) {
  replicate("v@s");
  source.stop();
  const std::string stored = read_file(b);
  std::size_t place = std::string::npos;
  for (std::uint64_t number = 5000; place == std::string::npos; number += 16)
    place = stored.find(blocks(number));
  patch_file(b, place, "damage");
  source.start();
  EXPECT_MENTIONS(source.try_ctl({"device", "remove", b}).err, "cannot be read");
  EXPECT_MENTIONS(source.try_ctl({"status"}).out, "PROBLEM: device " + b + " is being removed");
  source.ctl({"device", "add", b});
  EXPECT_EQ(states(), "a online;b online;c online;");

  source.ctl({"device", "remove", b, "--discard-lost"});
  std::filesystem::remove(b);
  source.restart();
  EXPECT_EQ(errno_of([&] { contents_of(source, "v"); }), EIO);
  source.ctl({"scrub", "--heal-from", target.pool()});
  expect_whole();
}

TEST_F(DeviceRemoval, APoolThatHasLostOneSaysExactlyWhatIsLostAndIsHealed) {
  replicate("v@s");
  start_without_b();
  EXPECT_MENTIONS(source.try_ctl({"status"}).out, "PROBLEM: device " + b + " is missing");
  const nlohmann::json report = nlohmann::json::parse(source.try_ctl({"scrub", "--json"}).out);
  std::vector<bool> is_listed(5500);
  for (const nlohmann::json& loss : report.at("losses")) {
    const std::uint64_t first = loss.at("offset").get<std::uint64_t>() / block_bytes;
    for (std::uint64_t i = 0;
         loss.at("volume") == "v" && i < loss.at("length").get<std::uint64_t>() / block_bytes; ++i)
      is_listed.at(first + i) = true;
  }
  EXPECT_GT(std::count(is_listed.begin(), is_listed.end(), true), 1000);
  EXPECT_EQ(report.at("lost").at(0).at("bytes"),
            std::count(is_listed.begin(), is_listed.end(), true) * block_bytes);
  {
    Client client(source.uri("v"));
    for (std::uint64_t block = 0; block < is_listed.size(); ++block)
      ASSERT_EQ(errno_of([&] { client.read(block * block_bytes, block_bytes); }), is_listed[block] ? EIO : 0)
          << block;
  }

  // The flag is needed once.
  source.stop();
  source.ctl({"check"});
  source.start();
  EXPECT_MENTIONS(source.ctl({"scrub", "--heal-from", target.pool()}), "0 blocks are damaged");
  EXPECT_EQ(states(), "a online;c online;");
  expect_whole();
}

TEST_F(DeviceRemoval, NewWritesAreNeverDeduplicatedAgainstAMissingOne) {
  start_without_b();
  source.volume("new", "32M");
  write(source, 0, blocks(5000, 1500), "new");
  source.restart();
  EXPECT_SAME_BYTES(Client(source.uri("new")).read(0, 1500 * block_bytes), blocks(5000, 1500));
}

TEST_F(DeviceRemoval, ADeadOneIsReplacedAtItsOwnPathAndItsLossesHealedLater) {
  replicate("v@s");
  start_without_b();
  EXPECT_MENTIONS(source.try_ctl({"device", "replace", b, b}).err, "--heal-from");
  source.restart();
  source.ctl({"device", "remove", b, "--discard-lost"});
  EXPECT_EQ(states(), "a online;c online;b online;");
  source.stop();
  source.ctl({"check"});
  source.start();
  source.ctl({"scrub", "--heal-from", target.pool()});
  expect_whole();
}

TEST_F(DeviceRemoval, OneThatWasOnlyUnpluggedIsTakenBack) {
  start_without_b();
  EXPECT_EQ(source.try_ctl({"scrub"}).status, 1);
  write(source, 7000, blocks(9000, 100));
  std::filesystem::rename(source.path("away"), b);
  source.ctl({"device", "add", b});
  expect_whole();
  EXPECT_EQ(states(), "a online;b online;c online;");
}

TEST_F(DeviceRemoval, TheLastCommitsBlocksOutliveAMissingOneAndGoBackToIt) {
  const std::uint64_t offset = leave_a_block_in_the_log();
  start_without_b();
  for (int start = 0; start < 2; ++start) {
    EXPECT_SAME_BYTES(Client(source.uri("v")).read(offset, block_bytes), data.substr(offset, block_bytes));
    source.crash();
    source.ctl({"check"});
    source.start();
  }
  std::filesystem::rename(source.path("away"), b);
  source.ctl({"device", "add", b});
  expect_whole();
}

TEST_F(DeviceRemoval, TheLastCommitsBlocksAreMovedWithoutAWriteToAFailingOne) {
  leave_a_block_in_the_log();
  source.start({"--remove-device", b});
  wait_until("it has left", [&] { return states() == "a online;c online;"; });
  expect_whole();
}

TEST_F(DeviceRemoval, AnotherMayMoveToThePathOfOneThatHasLeft) {
  source.ctl({"device", "remove", b});
  source.stop();
  std::filesystem::rename(source.path("c.img"), b);
  source.set_config("[[device]]\npath = 'a.img'\n[[device]]\npath = 'b.img'\n");
  source.start();
  expect_whole();
}

TEST_F(DeviceRemoval, OnlyTheDeadOneIsCalledMissing) {
  source.ctl({"device", "add", source.path("d.img"), "32M"});
  source.stop();
  std::filesystem::remove(b);
  EXPECT_EQ(source.refusal().find("d.img"), std::string::npos);
}

TEST_F(DeviceRemoval, AFlagThatIsLeftOverSparesTheSuccessor) {
  start_without_b();
  EXPECT_MENTIONS(source.ctl({"device", "replace", b, b, "--discard-lost"}), "has taken the old one's place");
  source.stop();
  source.start({"--without-device", b});
  EXPECT_EQ(states(), "a online;c online;b online;");
}

TEST(DeviceReplacement, CoversTheFastTierAndTheBuiltInFile) {
  Daemon daemon(Daemon::NotStarted{});
  daemon.set_config("[[device]]\npath = 'fast.img'\nsize = '16M'\ntier = 'fast'\n");
  daemon.set_settings({"capacity=32M", "post.schedule=manual", "read.cache=0"});
  daemon.start();
  const std::string data = text_blocks(1, 3000);
  Client client(daemon.volume("v"));
  client.write(0, data.substr(0, 8 * mib));
  daemon.ctl({"optimize"});
  client.write(8 * mib, data.substr(8 * mib));
  client.read(0, data.size());
  wait_until("the tier caches reads", [&] { return daemon.stat("fast_cache_blocks") > 0; });
  const std::string built_in = daemon.pool() + "/data.img";
  EXPECT_MENTIONS(daemon.try_ctl({"device", "remove", built_in}).err, "last of the capacity tier");

  daemon.ctl({"device", "remove", daemon.path("fast.img")});
  EXPECT_EQ(daemon.stat("fast_tier_blocks"), 0);
  daemon.ctl({"device", "replace", built_in, daemon.path("new.img"), "40M"});
  std::filesystem::remove(daemon.path("fast.img"));
  EXPECT_SAME_BYTES(client.read(0, data.size()), data);
  daemon.crash();
  daemon.ctl({"check"});
  daemon.start();
  EXPECT_FALSE(std::filesystem::exists(built_in));
  EXPECT_EQ(daemon.stat("capacity_bytes"), 40 * mib - 64 * kib);
  EXPECT_SAME_BYTES(Client(daemon.uri("v")).read(0, data.size()), data);
}

}  // namespace
}  // namespace slade::test
