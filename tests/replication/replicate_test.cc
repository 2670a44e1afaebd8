#include <sys/stat.h>

#include <atomic>
#include <thread>

#include "core/io/files.h"
#include "tests/support/two_pools.h"

namespace slade::test {
namespace {

using Replication = TwoPools;

TEST_F(Replication, MakesAReadOnlyReplicaAndThenSendsOnlyChanges) {
  write(source, 0, blocks(1, 2000));
  const nlohmann::json first = replicate("v");
  EXPECT_GT(first.at("sent_bytes"), 2000 * block_bytes);
  expect_equal(first.at("snapshot"));
  EXPECT_EQ(errno_of([&] { write(target, 0, blocks(9)); }), EPERM);

  write(source, 1500, blocks(5000, 10));
  Client(source.uri("v")).trim(0, 100 * block_bytes);
  const nlohmann::json second = replicate("v");
  EXPECT_EQ(second.at("since"), first.at("snapshot"));
  EXPECT_LT(second.at("sent_bytes"), 11 * block_bytes);
  for (const std::string& name : Words{"v", first.at("snapshot"), second.at("snapshot")}) expect_equal(name);
  EXPECT_EQ(names_in(target), names_in(source));
  EXPECT_EQ(replicate(second.at("snapshot")).at("changed_bytes"), 0);
  expect_sound_target();
}

TEST_F(Replication, SendsNoBlockThatTheTargetsDomainHasEvenUnmerged) {
  target.volume("other", "32M");
  write(target, 100, blocks(1, 1500), "other");
  target.ctl({"volume", "create", "secret", "32M", "--domain", "tenant"});
  write(target, 0, blocks(1501, 500), "secret");
  write(source, 0, blocks(1, 2000));
  EXPECT_EQ(replicate("v").at("new_bytes"), 500 * block_bytes);
  expect_equal("v");
  EXPECT_EQ(target.stat("stored_blocks"), 2500);
  expect_sound_target();
}

TEST_F(Replication, SendsRepeatedBlocksOnceAndCompressed) {
  for (const std::uint64_t block : {0, 700, 1400, 7000}) write(source, block, text_blocks(1, 700));
  write(source, 3000, text_blocks(9000) + text_blocks(9000) + text_blocks(9000));
  const nlohmann::json result = replicate("v");
  EXPECT_EQ(result.at("new_bytes"), 701 * block_bytes);
  EXPECT_LT(result.at("sent_bytes"), 350 * block_bytes);
  expect_equal("v");
}

TEST_F(Replication, ACloneOfWhatWasReplicatedCostsNextToNothing) {
  write(source, 0, blocks(1, 4000));
  snapshot("v@gold");
  replicate("v@gold");
  source.ctl({"volume", "clone", "v@gold", "clone"});
  write(source, 7, blocks(9000), "clone");
  EXPECT_LT(replicate("clone").at("sent_bytes"), 2 * block_bytes);
  expect_equal("clone");
}

TEST_F(Replication, FollowsResizesRollbacksAndBackgroundWork) {
  write(source, 0, text_blocks(1, 3000));
  write(source, 4000, shifted(text_blocks(1, 1000), 512));
  snapshot("v@a");
  replicate("v@a");
  for (const Daemon* daemon : {&source, &target}) daemon->ctl({"optimize"});
  for (const std::string size : {"8389120", "40M"}) {
    source.ctl({"volume", "resize", "v", size});
    EXPECT_LE(replicate("v").at("new_bytes"), block_bytes);
    expect_equal("v");
  }
  source.ctl({"volume", "rollback", "v@a"});
  EXPECT_EQ(replicate("v").at("new_bytes"), 0);
  expect_equal("v");
  expect_sound_target();
}

TEST_F(Replication, GoesOnAfterTheCommonSnapshotWasDeleted) {
  write(source, 0, blocks(1, 1000));
  source.ctl({"volume", "delete", replicate("v").at("snapshot")});
  write(source, 0, blocks(5000, 3));
  EXPECT_EQ(replicate("v").at("new_bytes"), 3 * block_bytes);
  expect_equal("v");
}

TEST_F(Replication, RefusesASourceThatWasRestoredFromAnEarlierCopyHoweverOftenItTries) {
  replicate("v");
  source.stop();
  ASSERT_EQ(run({"cp", "-a", "--sparse=always", source.pool(), source.path("copy")}).status, 0);
  source.start();
  write(source, 0, blocks(1, 10));
  replicate("v");
  source.stop();
  std::filesystem::remove_all(source.pool());
  std::filesystem::rename(source.path("copy"), source.pool());
  source.start();
  for (int tries = 0; tries < 8; ++tries)
    EXPECT_MENTIONS(refusal(source, {"replicate", "v", target.pool()}), "has diverged");
}

TEST_F(Replication, DoesNotCallAReplicaThatWasRolledBackUpToDate) {
  for (const char* name : {"v@1", "v@2"}) {
    write(source, 0, blocks(static_cast<std::uint64_t>(name[2])));
    snapshot(name);
    replicate(name);
  }
  target.ctl({"volume", "rollback", "v@1"});
  EXPECT_MENTIONS(refusal(source, {"replicate", "v@2", target.pool()}), "volume rollback v@2");
}

TEST_F(Replication, GivesUpASnapshotThatCannotBeReadForANewOne) {
  write(source, 0, blocks(1, 1000));
  source.stop();
  const std::string store = source.pool() + "/data.img";
  patch_file(store, mib, "damage");
  source.start();
  EXPECT_MENTIONS(source.try_ctl({"replicate", "v", target.pool()}).err, "cannot read");
  write(source, 0, blocks(2000, 1000));
  replicate("v");
  expect_equal("v");

  EXPECT_EQ(source.try_ctl({"scrub"}).status, 1);
  target.volume("back");
  EXPECT_MENTIONS(target.try_ctl({"replicate", "back", source.pool()}).err, "has damaged blocks");
}

TEST_F(Replication, RefusesAnUnrelatedVolumeEvenWithASnapshotOfTheSameName) {
  target.volume("v", "32M");
  write(target, 0, blocks(7));
  for (const Daemon* daemon : {&source, &target}) daemon->ctl({"volume", "snapshot", "v", "same"});
  EXPECT_MENTIONS(refusal(source, {"replicate", "v", target.pool()}), "unrelated");
  EXPECT_EQ(names_in(source), (Words{"v", "v@same"}));
}

TEST_F(Replication, RefusesANewVolumeThatHasTakenTheSourcesName) {
  write(source, 0, blocks(1, 10));
  replicate("v");
  source.ctl({"volume", "delete", "v"});
  source.volume("v", "32M");
  EXPECT_MENTIONS(refusal(source, {"replicate", "v", target.pool()}), "unrelated");
}

TEST_F(Replication, RefusesATargetThatHasDivergedUntilItIsRolledBack) {
  snapshot("v@common");
  replicate("v@common");
  target.ctl({"volume", "set", "v", "--writable"});
  write(target, 3, blocks(3));
  EXPECT_MENTIONS(refusal(source, {"replicate", "v", target.pool()}), "roll it back to v@common");
  target.ctl({"volume", "snapshot", "v@own"});
  EXPECT_MENTIONS(refusal(source, {"replicate", "v", target.pool()}), "has diverged: it is at v@own");

  target.ctl({"volume", "rollback", "v@common"});
  write(source, 4, blocks(4));
  replicate("v");
  expect_equal("v");
  EXPECT_SAME_BYTES(Client(target.uri("v@own")).read(3 * block_bytes, block_bytes), blocks(3));
}

TEST_F(Replication, RefusesToGoBackwardsUnderAClientToItselfOrToAStoppedPool) {
  snapshot("v@old");
  snapshot("v@new");
  replicate("v@new");
  EXPECT_MENTIONS(refusal(source, {"replicate", "v@old", target.pool()}), "newer");
  {
    const Client reader(target.uri("v"));
    EXPECT_MENTIONS(refusal(source, {"replicate", "v", target.pool()}), "in use by");
  }
  EXPECT_MENTIONS(source.try_ctl({"replicate", "v", source.pool() + "/."}).err, "this very pool");
  target.stop();
  EXPECT_MENTIONS(source.try_ctl({"replicate", "v", target.pool()}).err, "is not running");
  EXPECT_EQ(names_in(source), (Words{"v", "v@old", "v@new"}));
}

TEST_F(Replication, KeepsWhatArrivedWhenTheTargetIsFull) {
  target.stop();
  target.set_settings({"capacity=8M"});
  target.start();
  write(source, 0, blocks(1, 3000));
  EXPECT_MENTIONS(source.try_ctl({"replicate", "v", target.pool()}).err, "full");
  EXPECT_MENTIONS(target.try_ctl({"status"}).out, "v~partial");
  target.ctl({"device", "add", target.path("more.img"), "32M"});
  EXPECT_LT(replicate("v").at("new_bytes"), 1500 * block_bytes);
  expect_equal("v");
}

TEST_F(Replication, KeepsTheBlocksOfAnAttemptAtAnotherSnapshot) {
  write(source, 0, blocks(1, 4000));
  snapshot("v@a");
  {
    const Process slow(
        {program("sladectl"), "--pool", source.pool(), "replicate", "v@a", target.pool(), "--rate", "4M"});
    wait_until("some has arrived", [&] { return target.stat("stored_blocks") >= 1000; });
  }
  source.ctl({"volume", "delete", "v@a"});
  write(source, 0, blocks(9000));
  EXPECT_LE(replicate("v").at("new_bytes"), 3001 * block_bytes);
  expect_equal("v");
  EXPECT_EQ(names_in(target), names_in(source));
}

TEST_F(Replication, PrunesItsOwnSnapshotsButNotTheLastThatAnyReplicaHas) {
  const Daemon second;
  const std::string common =
      nlohmann::json::parse(source.ctl({"replicate", "v", second.pool(), "--json"})).at("snapshot");
  for (int round = 1; round <= 6; ++round) {
    write(source, 0, blocks(round));
    replicate("v");
  }
  EXPECT_EQ(names_in(source).size(), 5);
  EXPECT_EQ(names_in(source).at(1), common);
  EXPECT_EQ(names_in(target).size(), 7);
  target.ctl({"volume", "set", "v", "--keep", "monthly=1"});
  EXPECT_EQ(names_in(target), (Words{"v", names_in(source).back()}));
}

TEST_F(Replication, StatusAndMetricsGiveAgesThatOutlastARestart) {
  EXPECT_MENTIONS(source.ctl({"status"}), "Last snapshot: never; last replica: never; last scrub: never");
  replicate("v");
  source.ctl({"scrub"});
  source.crash();
  source.ctl({"check"});
  source.set_settings({"metrics.listen=127.0.0.1:0"});
  source.start();
  const nlohmann::json status = nlohmann::json::parse(source.ctl({"status", "--json"}));
  const std::string page =
      run({"curl", "-s", "http://127.0.0.1:" + source.port_after("http://127.0.0.1:") + "/metrics"}).out;
  for (const std::string key : {"snapshot_age_seconds", "replica_age_seconds", "scrub_age_seconds"}) {
    EXPECT_TRUE(status.at(key).is_number_unsigned()) << key;
    EXPECT_MENTIONS(page, "\nslade_pool_" + key + " ");
  }
  EXPECT_MENTIONS(page, "slade_volume_replica_age_seconds{volume=\"v\"");
}

TEST_F(Replication, ScrubHealsEveryVolumeThatSharesABlockAndTheDeltasOnIt) {
  write(source, 0, blocks(1, 600));
  source.ctl({"optimize"});
  source.volume("twin", "32M");
  write(source, 50, blocks(1, 600), "twin");
  source.volume("moved", "32M");
  write(source, 0, shifted(blocks(1, 600), 512), "moved");
  source.ctl({"optimize"});
  replicate("v");
  write(source, 1000, blocks(7000));
  source.stop();
  const std::string file = source.pool() + "/data.img";
  const std::string stored = read_file_part(file, 0, 32 * mib);
  for (const std::uint64_t number : {5, 300, 7000})
    patch_file(file, stored.find(blocks(number)) + 9, "damage");
  source.start();

  const Outcome outcome = source.try_ctl({"scrub", "--heal-from", target.pool(), "--json"});
  EXPECT_MENTIONS(outcome.err, "that the replica does not have");
  const nlohmann::json report = nlohmann::json::parse(outcome.out);
  EXPECT_EQ(report.at("healed_blocks"), 2);
  EXPECT_EQ(report.at("losses"),
            nlohmann::json::parse(R"([{"volume": "v", "offset": 4096000, "length": 4096}])"));
  EXPECT_SAME_BYTES(Client(source.uri("twin")).read(50 * block_bytes, 600 * block_bytes), blocks(1, 600));
  EXPECT_SAME_BYTES(Client(source.uri("moved")).read(0, 600 * block_bytes), shifted(blocks(1, 600), 512));
}

TEST_F(Replication, ScrubHealsFromAReplicaThatIsOpenReadOnly) {
  write(source, 0, blocks(1, 100));
  replicate("v");
  target.stop();
  target.start({"--read-only"});
  source.stop();
  patch_file(source.pool() + "/data.img", 20 * block_bytes, "damage");
  source.start();
  EXPECT_MENTIONS(source.ctl({"scrub", "--heal-from", target.pool()}), "Healed 1 blocks");
  expect_equal("v");
}

// Field report: a VM has several disks. It writes each number to the first, and only then to the second.
TEST(TakenSnapshots, OfSeveralVolumesAreOfOneInstant) {
  const Daemon daemon({"threads=2"});
  Client first(daemon.volume("first"));
  Client second(daemon.volume("second"));
  std::atomic<std::uint64_t> written = 0;
  std::jthread guest([&](const std::stop_token& stop) {
    for (std::uint64_t number = 1; !stop.stop_requested(); written = number++) {
      for (Client* disk : {&first, &second}) disk->write(0, fmt::format("{:<512}", number));
    }
  });
  wait_until("it writes", [&] { return written > 0; });
  for (int round = 0; round < 25; ++round) {
    const std::string name = std::to_string(round);
    daemon.ctl({"volume", "snapshot", round % 2 == 0 ? "first,second" : "second,first", name});
    const std::uint64_t ahead = std::stoull(Client(daemon.uri("first@" + name)).read(0, 512)) -
                                std::stoull(Client(daemon.uri("second@" + name)).read(0, 512));
    EXPECT_LE(ahead, 1);
  }
  const std::uint64_t taken = daemon.stat("snapshot_count");
  for (const std::string names : {"first,third", "first,first", "first,"})
    EXPECT_EQ(daemon.try_ctl({"volume", "snapshot", names, "none"}).status, 1);
  EXPECT_EQ(daemon.stat("snapshot_count"), taken);
}

}  // namespace
}  // namespace slade::test
