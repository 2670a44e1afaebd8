#include <future>
#include <list>
#include <nlohmann/json.hpp>

#include "ceph/striping.h"
#include "core/base/bytes.h"
#include "tests/ceph/fixture.h"

namespace slade::test {
namespace {

namespace fs = std::filesystem;

struct Lock {
  std::string client;
  std::string cookie;
  std::string address;
};

Lock lock_in(const std::string& info) {
  const nlohmann::json locker = nlohmann::json::parse(info).at("lockers").at(0);
  return {locker.at("name"), locker.at("cookie"), locker.at("addr")};
}

const Words show_lock{"lock", "info", "slade.owner", "slade"};

Words breaking(const Lock& lock) {
  return {"lock", "break", "slade.owner", "slade", lock.client, "--lock-cookie", lock.cookie};
}

bool is_blocklisted(const LocalCluster& cluster, const Lock& lock) {
  return cluster.run_tool({"ceph", "osd", "blocklist", "ls"}).find(lock.address + " ") != std::string::npos;
}

void copy_directory(const std::string& from, const std::string& to) {
  ASSERT_EQ(run({"cp", "-a", from, to}).status, 0);
}

// In format 1 the file ends with the tenure.
void drop_count_of_claims(const std::string& pool) {
  const std::string bytes = read_file(pool + "/ceph");
  ByteReader reader(bytes, "the file");
  ByteWriter writer;
  for (int field = 0; field < 4; ++field) writer.text(reader.text());
  replace_file(pool + "/ceph", writer.number(reader.number()).view());
}

TEST_F(Ceph, ATakeOverFencesAnOwnerWhoseLockWasBroken) {
  Daemon owner(settings());
  Client stale(owner.volume("vm"));
  stale.write(0, blocks(1, 500), 1);
  const Lock lock = lock_in(rados(show_lock));
  rados(breaking(lock));
  stale.write(0, blocks(1000, 500), 1);

  Daemon heir(Daemon::NotStarted{});
  heir.set_settings(settings());
  EXPECT_MENTIONS(heir.refusal(), owner.pool() + " (tenure");
  take_over(heir);
  EXPECT_TRUE(is_blocklisted(*cluster, lock));
  Client fresh(heir.uri("vm"));
  fresh.write(8 * mib, blocks(2000, 2000), 1);
  EXPECT_NE(errno_of([&] { stale.write(8 * mib, blocks(5000, 2000), 1); }), 0);
  EXPECT_EQ(errno_of([&] { stale.flush(); }), EIO);
  EXPECT_MENTIONS(owner.try_ctl({"status"}).out, "has been fenced");
  owner.kill();
  EXPECT_SAME_BYTES(fresh.read(0, 500 * block_bytes), blocks(1000, 500));
  expect_sound(heir);
}

TEST_F(Ceph, ARestartFencesTheLastRunWhoseLockWasBroken) {
  Daemon daemon(settings());
  Client(daemon.volume("vm")).write(0, blocks(1, 10), 1);
  const Lock lock = lock_in(rados(show_lock));
  rados(breaking(lock));
  daemon.kill();
  daemon.start();
  EXPECT_TRUE(is_blocklisted(*cluster, lock));
  EXPECT_SAME_BYTES(Client(daemon.uri("vm")).read(0, 10 * block_bytes), blocks(1, 10));
}

TEST_F(Ceph, AnOwnerThatWakesAfterItsBlocklistEntryWasRemovedDamagesNothing) {
  Daemon owner(settings());
  Client stale(owner.volume("vm"));
  stale.write(0, blocks(1, 500), 1);
  owner.ctl({"optimize"});
  const Lock lock = lock_in(rados(show_lock));
  owner.process().signal(SIGSTOP);
  const auto lease_ends = std::chrono::steady_clock::now() + std::chrono::seconds(3);

  Daemon heir(Daemon::NotStarted{});
  take_over(heir);
  Client(heir.uri("vm")).write(8 * mib, blocks(2000, 2000), 1);
  cluster->run_tool({"ceph", "osd", "blocklist", "rm", lock.address});
  rados({"stat", "slade.head"});  // it brings the OSD the new map
  std::future<int> writing =
      std::async(std::launch::async, errno_of, [&] { stale.write(8 * mib, blocks(5000, 2000), 1); });
  wait_until("the lease has ended", [&] { return std::chrono::steady_clock::now() > lease_ends; });
  owner.process().signal(SIGCONT);
  EXPECT_NE(writing.get(), 0);
  EXPECT_MENTIONS(owner.try_ctl({"status"}).out, "has been fenced");
  owner.kill();
  heir.crash();
  take_over(heir);
  EXPECT_SAME_BYTES(Client(heir.uri("vm")).read(8 * mib, 2000 * block_bytes), blocks(2000, 2000));
  expect_sound(heir);
}

// In a daemon the periodic look usually comes first, so this is a session with none.
TEST_F(Ceph, AfterItsLeaseASessionLooksBeforeItChangesAnything) {
  ceph::Session session({cluster->path("ceph.conf"), pool, name_space});
  const ceph::Striping record{"record"};
  const ceph::Striping data{"data"};
  record.write(session, 0, "mine", ceph::Session::IfFull::fail);
  session.depend_on("record.0", "mine");
  data.write(session, 0, "old", ceph::Session::IfFull::fail);
  const auto lease_ends = std::chrono::steady_clock::now() + std::chrono::seconds(3);
  write_file(cluster->path("record"), "another's");
  rados({"put", "record.0", cluster->path("record")});
  wait_until("the lease has ended", [&] { return std::chrono::steady_clock::now() > lease_ends; });
  EXPECT_MENTIONS(failure_of([&] { data.discard(session, 0, ceph::Striping::object_bytes); }),
                  "has been fenced");
  EXPECT_EQ(rados({"get", "data.0", "-"}), "old");
}

TEST_F(Ceph, AnOwnerThatIsNoLongerRecordedAnswersNoFlush) {
  Daemon daemon(settings());
  Client client(daemon.volume("vm"));
  write_file(daemon.path("record"), "another owner");
  rados({"put", "slade.claim", daemon.path("record")});
  EXPECT_NE(errno_of([&] { client.write(0, blocks(1), 1); }), 0);
  EXPECT_MENTIONS(daemon.try_ctl({"status"}).out, "has been fenced");
  daemon.kill();
}

TEST_F(Ceph, OfRacingTakeOversOneServes) {
  Daemon first(settings());
  Client(first.volume("vm")).write(0, blocks(1, 100), 1);
  rados(breaking(lock_in(rados(show_lock))));
  const ScratchDirectory scratch;
  std::list<Process> rivals;
  for (const char* name : {"a", "b", "c"}) {
    Words command{program("sladed"), "--pool", scratch / name, "--take-over"};
    for (const std::string& setting : settings({"redo.directory=" + first.redo_directory()}))
      command.insert(command.end(), {"--set", setting});
    rivals.emplace_back(command);
  }
  wait_until("each serves or has given up", [&] {
    return std::all_of(rivals.begin(), rivals.end(), [](Process& rival) {
      return rival.has_ended() || rival.errors_so_far().find("serving NBD") != std::string::npos;
    });
  });
  std::vector<std::string> flushed;
  for (const char* name : {"a", "b", "c"}) {
    const std::string uri = "nbd+unix:///vm?socket=" + scratch / name + "/nbd.sock";
    const std::string data = blocks(1000 * std::uint64_t(name[0]), 100);
    if (errno_of([&] { Client(uri).write(mib, data, 1); }) == 0) flushed.push_back(data);
  }
  ASSERT_EQ(flushed.size(), 1);
  EXPECT_NE(errno_of([&] { Client(first.uri("vm")).write(mib, blocks(500), 1); }), 0);
  first.crash();
  take_over(first);
  EXPECT_SAME_BYTES(Client(first.uri("vm")).read(mib, 100 * block_bytes), flushed.front());
  expect_sound(first);
}

TEST_F(Ceph, ACopyOfTheDirectoryIsRefusedUntouchedAndAMovedOneTakesOver) {
  Daemon original(settings());
  Client(original.volume("vm")).write(0, blocks(1, 100), 1);
  original.stop();
  Daemon copy(Daemon::NotStarted{});
  copy_directory(original.pool(), copy.pool());
  copy_directory(original.pool(), original.path("backup"));
  const auto expect_refused = [&] {
    EXPECT_MENTIONS(copy.refusal(), original.pool() + " (tenure");
    EXPECT_EQ(run({"diff", "-r", copy.pool(), original.path("backup")}).status, 0);
  };
  expect_refused();
  original.start();
  rados(breaking(lock_in(rados(show_lock))));
  expect_refused();
  Client(original.uri("vm")).write(0, blocks(200, 100), 1);

  // The original's path is not enough, since the original may be running under another.
  fs::rename(original.pool(), original.path("renamed"));
  fs::rename(original.path("backup"), original.pool());
  EXPECT_MENTIONS(original.refusal(), "is a copy from before the last start");
  fs::remove_all(original.pool());
  fs::rename(original.path("renamed"), original.pool());
  original.stop();

  fs::remove_all(copy.pool());
  fs::rename(original.pool(), copy.pool());
  EXPECT_MENTIONS(copy.refusal(), "--take-over");
  copy.start({"--take-over"});
  copy.restart();
  EXPECT_SAME_BYTES(Client(copy.uri("vm")).read(0, 100 * block_bytes), blocks(200, 100));
}

TEST_F(Ceph, AnOwnerOfFormat1IsFencedByItsLockOrNotTakenOver) {
  Daemon owner(settings());
  Client(owner.volume("vm")).write(0, blocks(1, 100), 1);
  const auto leave_as_format_1 = [&](Daemon& daemon) {
    daemon.kill();
    rados({"rm", "slade.claim"});
    drop_count_of_claims(daemon.pool());
    return lock_in(rados(show_lock));
  };
  // Its own directory needs neither the record nor the lock.
  rados(breaking(leave_as_format_1(owner)));
  owner.start();

  const Lock lock = leave_as_format_1(owner);
  Daemon heir(Daemon::NotStarted{});
  take_over(heir);
  EXPECT_TRUE(is_blocklisted(*cluster, lock));

  rados(breaking(leave_as_format_1(heir)));
  Daemon copy(Daemon::NotStarted{});
  copy_directory(heir.pool(), copy.pool());
  EXPECT_MENTIONS(copy.refusal(), "cannot be fenced");
  EXPECT_MENTIONS(owner.refusal({"--take-over"}), "lock get slade.owner slade");
  rados({"lock", "get", "slade.owner", "slade"});
  owner.start({"--take-over"});
  EXPECT_SAME_BYTES(Client(owner.uri("vm")).read(0, 100 * block_bytes), blocks(1, 100));
}

TEST_F(Ceph, ADeletedPoolIsNamedAndIsNotDamage) {
  use_own_pool();
  Daemon daemon(settings({"read.cache=0"}));
  Client client(daemon.volume("vm"));
  client.write(0, blocks(1, 100), 1);
  daemon.ctl({"optimize"});
  // So that a read, and not the periodic look, is the first to meet it.
  std::future<int> reading = std::async(std::launch::async, errno_of, [&] {
    for (;;) client.read(0, 100 * block_bytes);
  });
  cluster->run_tool({"ceph", "osd", "pool", "rm", pool, pool, "--yes-i-really-really-mean-it"});
  EXPECT_EQ(reading.get(), EIO);
  EXPECT_MENTIONS(daemon.try_ctl({"status"}).out, "has been deleted");
  EXPECT_MENTIONS(daemon.try_ctl({"scrub"}).err, "has been deleted");
  EXPECT_EQ(daemon.stat("damaged_blocks"), 0);
  EXPECT_EQ((daemon.log() + daemon.try_ctl({"status"}).out).find("checksum"), std::string::npos);
  daemon.kill();
  EXPECT_MENTIONS(daemon.refusal(), "no pool named");
}

}  // namespace
}  // namespace slade::test
