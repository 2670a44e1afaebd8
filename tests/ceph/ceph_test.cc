#include <future>

#include "core/io/files.h"
#include "tests/ceph/fixture.h"

namespace slade::test {
namespace {

namespace fs = std::filesystem;

TEST_F(Ceph, AnotherHostTakesOverAfterTheOwnerIsLost) {
  Daemon owner(settings());
  const ScratchDirectory images;
  // Two real file systems, with most of their files in common.
  for (const auto& [name, tree] : {std::pair{"first", "/usr/include/c++"}, {"second", "/usr/include"}}) {
    ASSERT_EQ(
        run({"/usr/sbin/mke2fs", "-q", "-t", "ext4", "-b", "4096", "-d", tree, images / name, "2G"}).status,
        0);
    ASSERT_EQ(run({"nbdcopy", "--flush", images / name, owner.volume(name, "2G")}).status, 0);
    // The first is then in a checkpoint, and the second only in the log.
    if (name[0] == 'f') owner.ctl({"optimize"});
  }
  owner.ctl({"volume", "snapshot", "first", "old"});
  Daemon heir(Daemon::NotStarted{});
  heir.set_settings(settings());
  EXPECT_MENTIONS(heir.refusal(), owner.pool() + " (tenure");
  owner.crash();
  fs::remove_all(owner.pool());

  take_over(heir);
  const auto expect_equal = [&] {
    for (const auto& [volume, image] :
         {std::pair{"first", "first"}, {"first@old", "first"}, {"second", "second"}}) {
      EXPECT_EQ(
          run({"qemu-img", "compare", "-f", "raw", "-F", "raw", images / image, heir.uri(volume)}).status, 0)
          << volume;
    }
  };
  expect_equal();
  heir.ctl({"optimize"});
  EXPECT_LT(heir.stat("stored_blocks"), heir.stat("logical_blocks") - 2000);
  EXPECT_LT(heir.stat("used_bytes"), heir.stat("stored_blocks") * block_bytes / 2);
  expect_sound(heir);
  EXPECT_FALSE(fs::exists(heir.pool() + "/data.img"));

  heir.set_settings({});
  heir.start();
  expect_equal();
  for (const char* name : {"first", "first@old", "second"}) heir.ctl({"volume", "delete", name});
  heir.ctl({"optimize"});
  EXPECT_EQ(count_objects("slade.data."), 1) << "only the label is left";
  EXPECT_LE(count_objects("slade.log."), 1);
}

TEST_F(Ceph, DeltasOutliveTheirOwnerAndTheirOriginal) {
  Daemon owner(settings({"post.schedule=manual"}));
  const std::string moved = shifted(blocks(1, 2000), 512);
  Client(owner.volume("original")).write(0, blocks(1, 2000));
  Client(owner.volume("moved")).write(0, moved);
  owner.ctl({"optimize"});
  owner.crash();

  Daemon heir(Daemon::NotStarted{});
  take_over(heir);
  EXPECT_EQ(heir.stat("delta_blocks"), 2000);
  EXPECT_LT(heir.stat("used_bytes"), 2010 * block_bytes);
  EXPECT_SAME_BYTES(Client(heir.uri("moved")).read(0, moved.size()), moved);
  heir.ctl({"volume", "delete", "original"});
  heir.ctl({"optimize"});
  EXPECT_EQ(heir.stat("orphan_blocks"), 0);
  EXPECT_SAME_BYTES(Client(heir.uri("moved")).read(0, moved.size()), moved);
  expect_sound(heir);
}

TEST_F(Ceph, AnOwnerThatWakesAfterATakeOverDamagesNothing) {
  Daemon owner(settings({"post.schedule=always"}));
  Client stale(owner.volume("vm"));
  stale.write(0, text_blocks(1, 2000));
  stale.flush();
  stale.write(16 * mib, blocks(50000, 2000));
  owner.process().signal(SIGSTOP);

  Daemon heir(Daemon::NotStarted{});
  take_over(heir);
  Client fresh(heir.uri("vm"));
  fresh.write(16 * mib, blocks(9000, 4000));
  fresh.flush();
  owner.process().signal(SIGCONT);
  EXPECT_NE(errno_of([&] { stale.write(0, blocks(70000, 4000), 1); }), 0);
  EXPECT_EQ(errno_of([&] { stale.flush(); }), EIO);
  EXPECT_EQ(errno_of([&] { stale.read(16 * mib, 1); }), EIO);
  EXPECT_MENTIONS(owner.try_ctl({"status"}).out, "has been fenced");
  EXPECT_MENTIONS(owner.try_ctl({"volume", "delete", "vm"}).err + owner.try_ctl({"optimize"}).err,
                  "has been fenced");
  owner.kill();
  EXPECT_MENTIONS(owner.refusal(), heir.pool() + " (tenure");

  EXPECT_MENTIONS(owner.try_ctl({"check"}).err, heir.pool() + " (tenure");
  expect_sound(heir);

  // The pool can go back, over the old copy of its metadata.
  owner.start({"--take-over"});
  EXPECT_SAME_BYTES(Client(owner.uri("vm")).read(0, 2000 * block_bytes), text_blocks(1, 2000));
  EXPECT_SAME_BYTES(Client(owner.uri("vm")).read(16 * mib, 4000 * block_bytes), blocks(9000, 4000));
  expect_sound(owner);
}

TEST_F(Ceph, IoWaitsVisiblyThroughAnOutage) {
  Daemon daemon(settings({"read.cache=0"}));
  Client client(daemon.volume("vm"));
  std::atomic<std::uint64_t> rounds = 0;
  std::atomic<bool> is_over = false;
  std::future<void> load = std::async(std::launch::async, [&] {
    for (; !is_over; ++rounds) {
      const std::string data = blocks(1 + rounds * 100, 100);
      client.write(rounds % 50 * mib, data, 1);
      EXPECT_SAME_BYTES(client.read(rounds % 50 * mib, data.size()), data);
    }
  });
  const auto make_progress = [&] {
    wait_until("I/O goes on", [&, goal = rounds + 20] {
      return rounds > goal || load.wait_for(std::chrono::seconds(0)) == std::future_status::ready;
    });
  };
  make_progress();
  cluster->kill_osd();
  wait_until("status shows it",
             [&] { return daemon.try_ctl({"status"}).out.find("is unreachable") != std::string::npos; });
  cluster->start_osd();
  make_progress();
  is_over = true;
  load.get();
  wait_until("it is healthy", [&] { return daemon.try_ctl({"status"}).status == 0; });
  expect_sound(daemon);
}

TEST_F(Ceph, AFullClusterRefusesWritesUntilItHasRoom) {
  Daemon daemon(settings());
  Client client(daemon.volume("vm"));
  daemon.volume("doomed");
  client.write(0, blocks(1, 100), 1);
  cluster->set_full_ratio("0.0001");
  std::uint64_t next = 1000;
  const auto write_more = [&] { return errno_of([&] { client.write(mib, blocks(next += 10, 10), 1); }); };
  int failure = 0;
  wait_until("a write is refused", [&] { return (failure = write_more()) != 0; });
  EXPECT_EQ(failure, ENOSPC);
  EXPECT_MENTIONS(daemon.try_ctl({"status"}).out, "the Ceph cluster is full");
  client.trim(0, 50 * block_bytes, 1);
  daemon.ctl({"volume", "delete", "doomed"});
  daemon.restart();
  client = Client(daemon.uri("vm"));
  EXPECT_SAME_BYTES(client.read(50 * block_bytes, 50 * block_bytes), blocks(51, 50));
  EXPECT_SAME_BYTES(client.read(mib, 10 * block_bytes), blocks(next - 10, 10));
  wait_until("a write is refused again", [&] { return write_more() == ENOSPC; });
  cluster->set_full_ratio("0.95");
  wait_until("writes resume", [&] { return write_more() == 0; });
  expect_sound(daemon);
}

TEST_F(Ceph, DamageOnOneSideNeverReplacesTheOther) {
  Daemon daemon(settings());
  Client(daemon.volume("vm")).write(0, blocks(1, 3000), 1);
  daemon.ctl({"optimize"});
  daemon.stop();
  for (const fs::directory_entry& entry : fs::directory_iterator(daemon.pool() + "/metadata")) {
    if (entry.path().extension() == ".sst") patch_file(entry.path(), 10, "damage");
  }
  EXPECT_MENTIONS(daemon.try_ctl({"check", "--repair", "--discard-lost"}).err,
                  "makes a sound copy from Ceph");
  daemon.start({"--take-over"});
  EXPECT_SAME_BYTES(Client(daemon.uri("vm")).read(0, 3000 * block_bytes), blocks(1, 3000));

  const Words stat{"rados", "-p", "slade", "-N", name_space, "stat", "slade.log.0"};
  const std::string before = cluster->run_tool(stat);
  const std::uint64_t end = std::stoull(before.substr(before.rfind(' ')));
  for (const std::uint64_t first : {5000, 6000, 7000})
    Client(daemon.uri("vm")).write(0, blocks(first, 100), 1);
  daemon.crash();
  write_file(daemon.path("patch"), "damage");
  cluster->run_tool({"rados", "-p", "slade", "-N", name_space, "put", "slade.log.0", daemon.path("patch"),
                     "--offset", std::to_string(end + 500)});
  EXPECT_MENTIONS(daemon.refusal({"--take-over"}), "slade.log.0 is missing or damaged");
}

TEST_F(Ceph, MistakesGetOneClearLine) {
  Daemon daemon(Daemon::NotStarted{});
  const auto refusal = [&](const Words& changes, const Words& flags = {}) {
    daemon.set_settings(settings(changes));
    std::string log = daemon.refusal(flags);
    EXPECT_EQ(std::count(log.begin(), log.end(), '\n'), 1) << log;
    return log;
  };
  const auto conf_with = [&](const std::string& line) {
    write_file(daemon.path("other.conf"), read_file(cluster->path("ceph.conf")) + "[client]\n" + line + "\n");
    return "ceph.conf=" + daemon.path("other.conf");
  };
  ASSERT_EQ(
      run({"ceph-authtool", "--create-keyring", daemon.path("wrong"), "--gen-key", "-n", "client.admin"})
          .status,
      0);
  EXPECT_MENTIONS(refusal({"ceph.pool=sldae"}), "no pool named \"sldae\"");
  EXPECT_MENTIONS(refusal({conf_with("keyring = " + daemon.path("wrong"))}),
                  "refused the key of client.admin");
  EXPECT_MENTIONS(refusal({"ceph.user=nobody"}), "client.nobody");
  EXPECT_MENTIONS(refusal({"ceph.conf=/nonexistent"}), "cannot open /nonexistent");
  EXPECT_MENTIONS(refusal({}, {"--take-over"}), "there is no pool in");

  daemon.set_settings({});
  daemon.start();
  daemon.stop();
  EXPECT_MENTIONS(refusal({}), "holds a pool on local devices");
}

TEST_F(Ceph, NamespacesAndTheCapsOfTheManualKeepPoolsApart) {
  const ScratchDirectory scratch;
  write_file(scratch / "keyring",
             cluster->run_tool({"ceph", "auth", "get-or-create", "client.host", "mon", "profile rbd", "osd",
                                "profile rbd pool=slade namespace=own"}));
  write_file(scratch / "ceph.conf", read_file(cluster->path("ceph.conf")) +
                                        "[client.host]\nkeyring = " + scratch / "keyring" + "\n");
  const Words as_host{"ceph.conf=" + scratch / "ceph.conf", "ceph.pool=slade", "ceph.user=host",
                      "ceph.namespace=own"};
  Daemon first(settings());
  Daemon second(as_host);
  Client(first.volume("vm")).write(0, blocks(1, 10), 1);
  Client(second.volume("vm")).write(0, blocks(20, 10), 1);
  for (Daemon* daemon : {&first, &second}) daemon->restart();
  EXPECT_SAME_BYTES(Client(first.uri("vm")).read(0, 10 * block_bytes), blocks(1, 10));
  EXPECT_SAME_BYTES(Client(second.uri("vm")).read(0, 10 * block_bytes), blocks(20, 10));

  Daemon intruder(Daemon::NotStarted{});
  intruder.set_settings(settings({as_host[0], as_host[2]}));
  EXPECT_MENTIONS(intruder.refusal({"--take-over"}), "check its caps");
}

TEST_F(Ceph, ALocalDeviceCachesReadsAndIsNeverNeeded) {
  Daemon daemon(Daemon::NotStarted{});
  daemon.set_settings(settings({"read.cache=0", "post.schedule=manual"}));
  daemon.set_config("[[device]]\npath = 'cache.img'\nsize = '15T'\ntier = 'fast'");
  EXPECT_MENTIONS(daemon.refusal(), "cache.img needs 15.0 TiB more");
  daemon.set_config("[[device]]\npath = 'cache.img'\nsize = '64M'\ntier = 'fast'");
  daemon.start();
  EXPECT_GE(allocated_bytes(daemon.path("cache.img")), 64 * mib);
  Client(daemon.volume("vm")).write(0, blocks(1, 200), 1);
  daemon.ctl({"optimize"});
  wait_until("the cache has served it", [&] {
    EXPECT_SAME_BYTES(Client(daemon.uri("vm")).read(0, 200 * block_bytes), blocks(1, 200));
    return daemon.stat("fast_cache_hits") >= 200;
  });
  patch_file(daemon.path("cache.img"), 64 * kib, std::string(mib, 'x'));
  EXPECT_SAME_BYTES(Client(daemon.uri("vm")).read(0, 200 * block_bytes), blocks(1, 200));
  EXPECT_MENTIONS(daemon.try_ctl({"device", "add", daemon.path("more.img"), "1G"}).err, "kept in Ceph");
  daemon.stop();
  fs::remove(daemon.path("cache.img"));
  fs::remove_all(daemon.pool() + "/metadata");
  daemon.start();
  EXPECT_SAME_BYTES(Client(daemon.uri("vm")).read(0, 200 * block_bytes), blocks(1, 200));
}

TEST_F(Ceph, KillsDuringCommitsAndCheckpointsLoseNothingFlushed) {
  std::optional<Daemon> owner(std::in_place, settings());
  owner->volume("vm");
  std::atomic<std::uint64_t> flushed = 0;
  const auto contents = [](std::uint64_t step) { return text_blocks(1 + step % 7 * 40 + step / 20, 64); };
  for (std::uint64_t round = 1; round <= 5; ++round) {
    std::future<int> writer = std::async(std::launch::async, errno_of, [&] {
      for (Client client(owner->uri("vm"));; ++flushed)
        client.write(flushed % 4000 * 256 * kib, contents(flushed), 1);
    });
    std::future<void> optimizer = std::async(std::launch::async, [&] {
      while (owner->try_ctl({"optimize"}).status == 0) continue;
    });
    wait_until("it has written", [&, goal = flushed + 25 * round] { return flushed > goal; });
    owner->crash();
    writer.get();
    optimizer.get();
    take_over(owner.emplace(Daemon::NotStarted{}));
    Client reader(owner->uri("vm"));
    for (std::uint64_t step = 0; step < flushed; ++step)
      EXPECT_SAME_BYTES(reader.read(step * 256 * kib, 256 * kib), contents(step));
  }
  owner->ctl({"optimize"});
  EXPECT_LT(count_objects("slade.file."), 24) << "replaced checkpoints are removed";
  expect_sound(*owner);
}

}  // namespace
}  // namespace slade::test
