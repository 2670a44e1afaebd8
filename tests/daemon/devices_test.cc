#include <gtest/gtest.h>

#include "core/io/files.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"

namespace slade::test {
namespace {

namespace fs = std::filesystem;

std::string config(std::initializer_list<std::pair<const char*, const char*>> devices) {
  std::string toml;
  for (const auto& [path, size] : devices) {
    toml += std::string("[[device]]\npath = '") + path + "'\nsize = '" + size + "'\n";
  }
  return toml;
}

// A stopped pool on three devices, with 12 MiB in volume "v".
class Devices : public testing::Test {
 protected:
  Devices() {
    daemon.set_config(config({{"a.img", "8M"}, {"b.img", "8M"}, {"c.img", "16M"}}));
    // Or a discard might keep a device from its turn.
    daemon.set_settings({"post.schedule=manual"});
    daemon.start();
    Client(daemon.volume("v")).write(0, data);
    daemon.stop();
    daemon.set_settings({});
  }

  void expect_whole() {
    daemon.start();
    EXPECT_SAME_BYTES(Client(daemon.uri("v")).read(0, data.size()), data);
  }

  Daemon daemon{Daemon::NotStarted{}};
  const std::string data = blocks(1, 3072);
};

TEST_F(Devices, TakeAnEvenShare) {
  for (const char* name : {"a.img", "b.img", "c.img"}) {
    EXPECT_NEAR(static_cast<double>(allocated_bytes(daemon.path(name))), 4.0 * mib, 0.3 * mib) << name;
  }
  EXPECT_FALSE(fs::exists(daemon.pool() + "/data.img"));
  expect_whole();
}

TEST_F(Devices, AreAllFilledThoughTheyDifferInSize) {
  expect_whole();
  Client client(daemon.uri("v"));
  // A sixteenth of so small a pool is kept for compaction.
  const std::size_t free_blocks =
      daemon.stat("free_bytes") / block_bytes - daemon.stat("capacity_bytes") / block_bytes / 16;
  client.write(data.size(), blocks(10'000, free_blocks));
  EXPECT_EQ(errno_of([&] { client.write(0, blocks(99'999)); }), ENOSPC);
  EXPECT_SAME_BYTES(client.read(0, data.size() + free_blocks * block_bytes),
                    data + blocks(10'000, free_blocks));
}

TEST_F(Devices, MayBeListedInAnyOrderMovedAndEnlarged) {
  fs::rename(daemon.path("b.img"), daemon.path("moved.img"));
  daemon.set_config(config({{"c.img", "32M"}, {"moved.img", "8M"}, {"a.img", "8M"}}));
  expect_whole();
  EXPECT_EQ(daemon.stat("capacity_bytes"), 48 * mib - 192 * kib);
}

TEST_F(Devices, AreRememberedWithoutSettings) {
  daemon.set_config("");
  expect_whole();
}

TEST_F(Devices, AMissingOneIsNamedAndNotMadeAnew) {
  fs::rename(daemon.path("b.img"), daemon.path("away"));
  EXPECT_MENTIONS(daemon.refusal(), "b.img, is missing");
  EXPECT_FALSE(fs::exists(daemon.path("b.img")));
  fs::rename(daemon.path("away"), daemon.path("b.img"));
  expect_whole();
}

TEST_F(Devices, OneLeftOutOfTheSettingsIsNamed) {
  daemon.set_config(config({{"a.img", "8M"}, {"c.img", "16M"}}));
  EXPECT_MENTIONS(daemon.refusal(), "b.img, is missing");
}

TEST_F(Devices, SwappedOnesAreNamedAndUntouched) {
  const auto swap = [&] {
    fs::rename(daemon.path("a.img"), daemon.path("aside"));
    fs::rename(daemon.path("b.img"), daemon.path("a.img"));
    fs::rename(daemon.path("aside"), daemon.path("b.img"));
  };
  const std::string before = read_file(daemon.path("a.img"));
  swap();
  const std::string log = daemon.refusal();
  EXPECT_MENTIONS(log, "a.img has been swapped");
  EXPECT_MENTIONS(log, "b.img has been swapped");
  swap();
  EXPECT_SAME_BYTES(read_file(daemon.path("a.img")), before);
  expect_whole();
}

TEST_F(Devices, AForeignBlankOrShortOneIsNamedAndUntouched) {
  Daemon other({"capacity=8M"});
  other.stop();
  const std::string original = read_file(daemon.path("b.img"));
  for (const auto& [contents, complaint] :
       {std::pair{read_file(other.pool() + "/data.img"), "b.img is foreign"},
        {std::string(8 * mib, '\0'), "b.img is not part of this pool"},
        {original.substr(0, mib), "b.img has been cut short"}}) {
    write_file(daemon.path("b.img"), contents);
    EXPECT_MENTIONS(daemon.refusal(), complaint);
    EXPECT_SAME_BYTES(read_file(daemon.path("b.img")), contents);
  }
}

TEST_F(Devices, CannotBeTakenByANewPool) {
  Daemon other(Daemon::NotStarted{});
  other.set_config(config({{daemon.path("a.img").c_str(), "8M"}}));
  EXPECT_MENTIONS(other.refusal(), "a.img is foreign");
  expect_whole();
}

// Field report: a nearly full pool must grow a hundredfold.
TEST_F(Devices, AreAddedAndGrownOnlineAndStaySoWhateverTheSettingsSay) {
  expect_whole();
  Client client(daemon.uri("v"));
  const std::string more = blocks(10'000, 12'000);
  EXPECT_EQ(errno_of([&] { client.write(100 * mib, more); }), ENOSPC);
  daemon.ctl({"device", "grow", daemon.path("a.img"), "24M"});
  daemon.ctl({"device", "add", daemon.path("d.img"), "3200M", "--kind", "hdd"});
  client.write(100 * mib, more, 1);
  EXPECT_MENTIONS(daemon.ctl({"device", "list"}), "d.img  capacity  hdd   3.12 GiB");
  EXPECT_MENTIONS(daemon.try_ctl({"device", "add", daemon.path("b.img")}).err, "already in the pool");
  EXPECT_MENTIONS(daemon.try_ctl({"device", "add", daemon.path("slade.toml")}).err, "holds data");
  EXPECT_MENTIONS(daemon.try_ctl({"device", "grow", daemon.path("b.img"), "4M"}).err, "already has 8.00 MiB");
  daemon.crash();
  daemon.ctl({"check"});
  expect_whole();
  EXPECT_EQ(daemon.stat("capacity_bytes"), 3248 * mib - 256 * kib);
  EXPECT_SAME_BYTES(Client(daemon.uri("v")).read(100 * mib, more.size()), more);
}

TEST(AllocatedFile, KeepsItsSpaceUntilItIsGrownSparsely) {
  Daemon daemon(Daemon::NotStarted{});
  const std::string file = daemon.path("a.img");
  write_file(file, std::string(16 * mib, '\0'));
  daemon.set_config("[[device]]\npath = 'a.img'");
  daemon.start();
  const auto write_and_delete = [&](std::uint64_t first_content) {
    Client(daemon.volume("a")).write(0, blocks(first_content, 2048), 1);
    daemon.ctl({"volume", "delete", "a"});
    daemon.ctl({"optimize"});
  };
  write_and_delete(1);
  EXPECT_GE(allocated_bytes(file), 16 * mib);
  daemon.ctl({"device", "grow", file, "17M"});
  write_and_delete(5000);
  EXPECT_LT(allocated_bytes(file), 12 * mib);
}

TEST(NewPool, RefusesADeviceThatHoldsDataAndWritesToNone) {
  Daemon daemon(Daemon::NotStarted{});
  const std::string precious = std::string(68 * kib, '\0') + "a superblock" + std::string(4 * mib, '\0');
  write_file(daemon.path("used.img"), precious);
  daemon.set_config(config({{"new.img", "8M"}, {"used.img", "8M"}}));
  EXPECT_MENTIONS(daemon.refusal(), "used.img holds data that is not SLADE's");
  EXPECT_SAME_BYTES(read_file(daemon.path("used.img")), precious);
  EXPECT_FALSE(fs::exists(daemon.path("new.img")));
  EXPECT_TRUE(fs::is_empty(daemon.pool()));
}

}  // namespace
}  // namespace slade::test
