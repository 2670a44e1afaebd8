// Field reports: a copy of a pool is started, and a pool lies on a read-only file system.

#include <gtest/gtest.h>

#include "core/device/device_opening.h"
#include "core/io/file_identity.h"
#include "core/io/files.h"
#include "core/metadata/metadata.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"
#include "tests/support/private_mount.h"

namespace slade::test {
namespace {

namespace fs = std::filesystem;

void copy(const std::string& from, const std::string& to) {
  ASSERT_EQ(run({"cp", "-a", "--sparse=always", from, to}).status, 0);
}

std::string contents_of(const std::string& path) {
  return run({"sh", "-c", "find \"$0\" -type f | sort | xargs cksum", path}).out;
}

// A stopped pool with a volume "v" on three devices: the built-in one, another in its directory, and perhaps
// one outside.
class Copies : public testing::Test {
 protected:
  void make(bool has_outside_device) {
    original.set_settings({"capacity=16M"});
    twin.set_settings({"capacity=16M"});
    original.start();
    original.ctl({"device", "add", original.pool() + "/inside.img", "16M"});
    if (has_outside_device) original.ctl({"device", "add", outside, "16M"});
    Client(original.volume("v")).write(0, data);
    original.stop();
  }

  void expect_whole(Daemon& daemon, const Words& flags = {}) {
    daemon.start(flags);
    EXPECT_SAME_BYTES(Client(daemon.uri("v")).read(0, data.size()), data);
    daemon.stop();
  }

  // Its devices have no stamps, and its records have whole paths.
  void rewrite_as_version_1() {
    Metadata metadata({original.pool() + "/metadata", 8 * mib});
    Metadata::Batch batch(metadata);
    std::uint64_t place = 0;
    for (format::DeviceRecord record : read_device_records(metadata)) {
      const std::string path = (fs::path(original.pool()) / record.path).lexically_normal();
      patch_file(path, block_bytes, std::string(2 * block_bytes, '\0'));
      if (place > 0) record.path = path;
      record.stamp = 0;
      batch.put_twice(format::Table::device, place++, format::encode(record));
    }
    metadata.write(batch);
  }

  // File times are coarse.
  void let_file_times_advance() {
    const auto now = [&] {
      write_file(original.path("clock"), "tick");
      return times_of(original.path("clock")).changed;
    };
    const auto before = now();
    wait_until("file times advance", [&] { return now() > before; });
  }

  void link_metadata() {
    fs::rename(original.pool() + "/metadata", original.path("ssd"));
    fs::create_symlink(original.path("ssd"), original.pool() + "/metadata");
  }

  static void overwrite_everything(Daemon& daemon) {
    daemon.start();
    daemon.ctl({"volume", "delete", "v"});
    daemon.ctl({"optimize"});
    Client(daemon.volume("other")).write(0, blocks(50'000, 2048));
    daemon.stop();
  }

  Daemon original{Daemon::NotStarted{}};
  Daemon twin{Daemon::NotStarted{}};
  const std::string outside = original.path("outside.img");
  const std::string data = blocks(1, 2048);
};

TEST_F(Copies, UseTheirOwnFiles) {
  make(false);
  copy(original.pool(), twin.pool());
  const std::string before = contents_of(original.pool());
  expect_whole(twin);
  overwrite_everything(twin);
  EXPECT_EQ(contents_of(original.pool()), before);
  expect_whole(original);
}

TEST_F(Copies, AreRefusedADeviceOfTheOriginalWhereverEitherLies) {
  make(true);
  copy(original.pool(), twin.pool());
  const std::string before = contents_of(outside);
  EXPECT_MENTIONS(twin.refusal(), "outside.img belongs to the pool in " + original.pool());
  fs::rename(original.pool(), original.path("moved"));
  EXPECT_MENTIONS(twin.refusal(), "outside.img belongs to the pool");
  expect_whole(twin, {"--read-only"});
  twin.ctl({"check"});
  EXPECT_EQ(contents_of(outside), before);
  fs::rename(original.path("moved"), original.pool());
  expect_whole(original);
}

TEST_F(Copies, ByLinksAreRefused) {
  make(false);
  ASSERT_EQ(run({"cp", "-al", original.pool(), twin.pool()}).status, 0);
  EXPECT_MENTIONS(twin.refusal(), "data.img belongs to the pool in");
  fs::remove_all(twin.pool());

  fs::rename(original.pool() + "/data.img", outside);
  fs::create_symlink(outside, original.pool() + "/data.img");
  copy(original.pool(), twin.pool());
  EXPECT_MENTIONS(twin.refusal(), "data.img belongs to the pool in");
  expect_whole(original);
}

TEST_F(Copies, WorkWithTheirOwnCopyOfAnOutsideDevice) {
  make(true);
  copy(original.pool(), twin.pool());
  copy(outside, twin.path("own.img"));
  twin.set_config("[[device]]\npath = 'own.img'\n");
  overwrite_everything(twin);
  expect_whole(original);
}

TEST_F(Copies, CannotAddADeviceThatTheOriginalHasAddedSince) {
  make(false);
  copy(original.pool(), twin.pool());
  original.start();
  original.ctl({"device", "add", outside, "16M"});
  original.stop();
  twin.start();
  EXPECT_MENTIONS(twin.try_ctl({"device", "add", outside}).err, "is in use by a copy of this pool");
  expect_whole(original);
}

TEST_F(Copies, AMovedOrRestoredPoolKeepsItsDevices) {
  make(true);
  fs::rename(original.pool(), twin.pool());
  expect_whole(twin);

  copy(twin.pool(), twin.path("backup"));
  copy(outside, twin.path("backup.img"));
  overwrite_everything(twin);
  fs::remove_all(twin.pool());
  copy(twin.path("backup"), twin.pool());
  copy(twin.path("backup.img"), outside);
  expect_whole(twin);

  // As a move to another file system does. Only root can tell that the old directory is gone.
  copy(twin.pool(), original.pool());
  fs::remove_all(twin.pool());
  expect_whole(original, geteuid() == 0 ? Words() : Words{"--adopt-devices"});
}

TEST_F(Copies, ThatAdoptTheDevicesLockTheOriginalOut) {
  make(true);
  copy(original.pool(), twin.pool());
  expect_whole(twin, {"--adopt-devices"});
  expect_whole(twin);
  EXPECT_MENTIONS(original.refusal(), "outside.img belongs to the pool in " + twin.pool());
}

TEST_F(Copies, OfTheMetadataAloneAreALastResort) {
  make(false);
  const std::string metadata = original.pool() + "/metadata";
  copy(metadata, original.path("saved"));
  original.start();
  original.kill();
  fs::remove_all(metadata);
  copy(original.path("saved"), metadata);
  const std::string before = contents_of(original.pool());
  EXPECT_MENTIONS(original.refusal(), "inside.img is newer than the metadata in " + metadata);
  EXPECT_MENTIONS(original.refusal({"--read-only"}), "--accept-mismatch");
  EXPECT_MENTIONS(original.try_ctl({"check"}).out, "is newer than the metadata");
  EXPECT_EQ(contents_of(original.pool()), before);
  expect_whole(original, {"--accept-mismatch"});
  expect_whole(original);
}

TEST_F(Copies, OfTheMetadataOfARunningPoolGoStaleWhenItFreesSpace) {
  make(false);
  const std::string metadata = original.pool() + "/metadata";
  original.start();
  const std::string device = original.pool() + "/data.img";
  const std::string stamps = read_file_part(device, block_bytes, 2 * block_bytes);
  ASSERT_EQ(run({"sh", "-c", R"(until rm -rf "$1" && cp -a "$0" "$1"; do :; done)", metadata,
                 original.path("saved")})
                .status,
            0);
  original.ctl({"volume", "delete", "v"});
  wait_until("it is stamped", [&] { return read_file_part(device, block_bytes, 2 * block_bytes) != stamps; });
  original.kill();
  fs::remove_all(metadata);
  copy(original.path("saved"), metadata);
  EXPECT_MENTIONS(original.refusal(), "data.img is newer than the metadata");
}

TEST_F(Copies, OfOneDeviceAreRefusedAsOlderUntilARepairAcceptsThat) {
  make(true);
  copy(outside, original.path("old.img"));
  expect_whole(original);
  copy(original.path("old.img"), outside);
  EXPECT_MENTIONS(original.refusal(), "outside.img is older than the metadata");
  original.ctl({"check", "--repair", "--discard-lost"});
  expect_whole(original);
}

TEST_F(Copies, OfAVersion1PoolLeaveTheOriginalAlone) {
  make(true);
  rewrite_as_version_1();
  let_file_times_advance();
  for (const char* command : {R"(cp -r "$0" "$1")", R"(mkdir "$1" && tar cSC "$0" . | tar xC "$1")"}) {
    ASSERT_EQ(run({"sh", "-c", command, original.pool(), twin.pool()}).status, 0);
    EXPECT_MENTIONS(twin.refusal(), "outside.img belongs to the pool that this one") << command;
    fs::remove_all(twin.pool());
  }
  copy(original.pool(), twin.pool());
  const std::string refusal = twin.refusal();
  EXPECT_MENTIONS(refusal, "outside.img belongs to the pool that this one was copied from");
  EXPECT_EQ(refusal.find("inside.img"), std::string::npos);
  copy(outside, twin.path("own.img"));
  twin.set_config("[[device]]\npath = 'own.img'\n");
  overwrite_everything(twin);
  expect_whole(original);
}

TEST_F(Copies, OfTheMetadataOfAVersion1PoolGoStaleWhenADeviceIsWritten) {
  make(false);
  rewrite_as_version_1();
  let_file_times_advance();
  const std::string metadata = original.pool() + "/metadata";
  copy(metadata, original.path("saved"));
  fs::remove_all(metadata);
  fs::rename(original.path("saved"), metadata);
  expect_whole(original, {"--read-only"});
  patch_file(original.pool() + "/data.img", 15 * mib, "newer");
  EXPECT_MENTIONS(original.refusal(), "data.img is newer than the metadata");
}

TEST_F(Copies, AreRefusedTheOriginalsMetadataBehindALink) {
  make(false);
  link_metadata();
  expect_whole(original);
  copy(original.pool(), twin.pool());
  EXPECT_MENTIONS(twin.refusal(), "metadata belongs to the pool in " + original.pool());
  fs::remove_all(twin.pool());

  rewrite_as_version_1();
  let_file_times_advance();
  copy(original.pool(), twin.pool());
  EXPECT_MENTIONS(twin.refusal(), "metadata belongs to the pool that this one was copied from");
  expect_whole(original);
}

TEST_F(Copies, ARestoredPoolOwnsItsDevicesBeforeItsFirstStart) {
  make(true);
  copy(original.pool(), twin.pool());
  copy(outside, twin.path("backup.img"));
  for (const bool keeps_broken_pool : {false, true}) {
    for (const std::string& part : {original.pool(), outside}) {
      if (keeps_broken_pool) fs::rename(part, part + ".broken");
      fs::remove_all(part);
    }
    let_file_times_advance();
    copy(twin.pool(), original.pool());
    copy(twin.path("backup.img"), outside);
    EXPECT_MENTIONS(twin.refusal(), "outside.img belongs to the pool in " + original.pool());
    expect_whole(original);
    fs::remove_all(twin.pool());
    copy(original.pool(), twin.pool());
    copy(outside, twin.path("backup.img"));
  }
}

TEST_F(Copies, AreRefusedALoopDeviceOverTheOriginalsFile) {
  make(true);
  copy(original.pool(), twin.pool());
  const Outcome attached = run({"losetup", "--find", "--show", outside});
  if (attached.status != 0) GTEST_SKIP() << "a loop device needs root";
  const std::string loop = attached.out.substr(0, attached.out.find('\n'));
  twin.set_config("[[device]]\npath = '" + loop + "'\n");
  EXPECT_MENTIONS(twin.refusal(), loop + " belongs to the pool in");
  run({"losetup", "--detach", loop});
}

TEST_F(Copies, ReadOnlyServesAllThatACrashedPoolHasAnsweredAndWritesNothing) {
  make(false);
  original.start();
  Client guest(original.uri("v"));
  for (std::uint64_t i = 0; i < 30; ++i) guest.write(100 * mib + i * block_bytes, blocks(7000 + i), 1);
  guest.write(200 * mib, blocks(9000, 300));
  original.kill();
  const auto everything = [&] {
    return contents_of(original.pool()) + contents_of(original.redo_directory());
  };
  const std::string before = everything();
  for (const Words& flags : {Words{"--read-only"}, Words{}}) {
    original.start(flags);
    Client reader(original.uri("v"));
    EXPECT_SAME_BYTES(reader.read(0, data.size()), data);
    EXPECT_SAME_BYTES(reader.read(100 * mib, 30 * block_bytes), blocks(7000, 30));
    EXPECT_SAME_BYTES(reader.read(200 * mib, 300 * block_bytes), blocks(9000, 300));
    if (flags.empty()) break;
    EXPECT_EQ(errno_of([&] { reader.write(0, blocks(1)); }), EPERM);
    EXPECT_MENTIONS(original.try_ctl({"volume", "create", "w", "1M"}).err, "--read-only");
    EXPECT_MENTIONS(original.ctl({"status"}), "WARNING: the pool is read-only");
    original.ctl({"scrub"});
    original.stop();
    EXPECT_EQ(everything(), before);
  }
}

TEST_F(Copies, OnAReadOnlyFileSystemAreCheckedAndExported) {
  if (!PrivateMount::is_possible()) GTEST_SKIP() << "mounting a file system needs root";
  make(false);
  original.start();
  original.crash();
  const PrivateMount mounted({"--bind", "-o", "ro", original.pool()}, twin.pool());
  EXPECT_MENTIONS(twin.ctl({"check"}), "sound");
  EXPECT_MENTIONS(twin.refusal(), "--read-only");
  twin.start({"--read-only"});
  twin.ctl({"export", "v", twin.path("out.img")});
  EXPECT_SAME_BYTES(read_file_part(twin.path("out.img"), 0, data.size()), data);
  twin.stop();
}

TEST_F(Copies, ReadOnlyMakesNoPool) {
  EXPECT_MENTIONS(twin.refusal({"--read-only"}), "is not a pool");
  EXPECT_FALSE(fs::exists(twin.pool()));
}

TEST_F(Copies, NoCommandWritesOverAnyPartOfAPoolUnderAnyName) {
  make(true);
  copy(original.pool(), original.path("stopped"));
  original.start();
  const std::string pool = original.pool();
  fs::create_symlink(pool + "/metadata", original.path("link"));
  fs::create_hard_link(outside, original.path("hard.img"));
  fs::create_hard_link(pool + "/identity", original.path("hard-identity"));
  const std::string redo_log = fs::directory_iterator(original.redo_directory())->path();
  for (const std::string& target :
       {pool + "/data.img", pool + "/identity", pool + "/reserve", pool + "/metadata/CURRENT",
        original.path("link/LOCK"), original.path("link/999999.log"), original.path("hard.img"),
        original.path("hard-identity"), redo_log, original.path("stopped/inside.img"),
        original.path("stopped/metadata/CURRENT")}) {
    EXPECT_MENTIONS(original.try_ctl({"--yes", "export", "v", target}).err, "will not write to") << target;
    EXPECT_NE(original.try_ctl({"device", "add", target, "8M"}).status, 0) << target;
  }
  EXPECT_MENTIONS(
      run({"sh", "-c", R"("$0" --pool "$1" export v - 1<>"$2")", program("sladectl"), pool, outside}).err,
      "will not write to");
  original.ctl({"export", "v", pool + "/backup.img"});
  original.stop();
  expect_whole(original);
}

TEST_F(Copies, NorOverALoopDeviceThatLiesOnOne) {
  make(true);
  const Outcome attached = run({"losetup", "--find", "--show", "--offset", "1M", outside});
  if (attached.status != 0) GTEST_SKIP() << "a loop device needs root";
  const std::string loop = attached.out.substr(0, attached.out.find('\n'));
  twin.start();
  twin.volume("small", "1M");
  EXPECT_MENTIONS(twin.try_ctl({"--yes", "export", "small", loop}).err, "part of " + outside);
  run({"losetup", "--detach", loop});
  expect_whole(original);
}

}  // namespace
}  // namespace slade::test
