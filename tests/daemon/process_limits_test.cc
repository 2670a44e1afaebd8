#include <gtest/gtest.h>

#include <future>
#include <list>

#include "core/io/files.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"
#include "tests/support/raw_client.h"

namespace slade::test {
namespace {

// Field report: clients use up the file descriptors.
TEST(ProcessLimits, ClientsCannotTakeTheDescriptorsThatThePoolNeeds) {
  Daemon daemon(Daemon::NotStarted{});
  daemon.set_settings({"memory=256M"});
  daemon.set_wrapper({"prlimit", "--nofile=128:128"});
  daemon.start();
  Client writer(daemon.volume("a", "1T"));
  std::list<Client> clients;
  while (clients.size() < 200 && errno_of([&] { clients.emplace_back(daemon.uri("a")); }) == 0) continue;
  EXPECT_MENTIONS(daemon.log(), "which is what the limit on open files (LimitNOFILE= or ulimit -n) allows");
  std::list<RawClient> commands;
  for (int i = 0; i < 100; ++i) commands.emplace_back(daemon.pool() + "/control.sock");
  // Scattered, so that RocksDB makes new files.
  for (std::uint64_t i = 0; i < 20'000; ++i) writer.write(i << 22, blocks(i + 1));
  writer.flush();
  commands.clear();
  wait_until("status answers", [&] { return daemon.try_ctl({"status"}).status == 0; });
}

TEST(ProcessLimits, ThatAreTooLowAreNamedWithTheirRemedy) {
  Daemon daemon(Daemon::NotStarted{});
  std::vector<std::pair<const char*, const char*>> limits{{"--nofile=40:40", "LimitNOFILE="},
                                                          {"--fsize=1000000", "LimitFSIZE="}};
#if !defined(__SANITIZE_ADDRESS__) && !defined(__SANITIZE_THREAD__)
  limits.insert(limits.end(), {{"--as=800000000", "LimitAS="}, {"--data=800000000", "LimitDATA="}});
#endif
  for (const auto& [limit, remedy] : limits) {
    daemon.set_wrapper({"prlimit", limit});
    EXPECT_MENTIONS(daemon.refusal(), remedy);
  }
  EXPECT_FALSE(std::filesystem::exists(daemon.pool()));
  daemon.set_wrapper({});
  daemon.set_settings({"capacity=1G"});
  daemon.start();
  daemon.stop();
  daemon.set_wrapper({"prlimit", "--fsize=200000000"});
  EXPECT_MENTIONS(daemon.refusal(), "data.img (raise LimitFSIZE=");
}

#if !defined(__SANITIZE_ADDRESS__) && !defined(__SANITIZE_THREAD__)
// The limit counts for a user, and never for root.
TEST(ProcessLimits, RunningOutOfThreadsCostsCommandsAndNeverThePool) {
  if (geteuid() != 0) GTEST_SKIP() << "becoming another user needs root";
  Daemon daemon(Daemon::NotStarted{});
  const std::string user = std::to_string(2'000'000 + getpid());
  ASSERT_EQ(run({"chown", user, daemon.path(""), daemon.redo_directory()}).status, 0);
  const auto with_threads = [&](const std::string& count) {
    // The capability lets it reach the program, wherever that was built.
    return Words{"prlimit",
                 "--nproc=" + count,
                 "setpriv",
                 "--reuid=" + user,
                 "--pdeathsig=keep",
                 "--inh-caps=+dac_override",
                 "--ambient-caps=+dac_override"};
  };
  daemon.set_settings({"threads=1", "post.workers=1"});
  daemon.set_wrapper(with_threads("10"));
  EXPECT_MENTIONS(daemon.refusal(), "TasksMax=");
  daemon.set_wrapper(with_threads("36"));
  daemon.start();
  Client client(daemon.volume("a"));
  std::list<RawClient> commands;
  for (int i = 0; i < 40; ++i) commands.emplace_back(daemon.pool() + "/control.sock");
  EXPECT_MENTIONS(daemon.try_ctl({"stats"}).err, "TasksMax=");
  std::future<void> writing = std::async(std::launch::async, [&] { client.write(0, blocks(1, 256), 1); });
  wait_until("the write is done, or waits", [&] {
    return writing.wait_for(std::chrono::seconds(0)) == std::future_status::ready ||
           daemon.log().find("cannot start a thread for it") != std::string::npos;
  });
  commands.clear();
  writing.get();
  wait_until("status answers", [&] { return daemon.try_ctl({"status"}).status == 0; });
}
#endif

TEST(ProcessLimits, ExportsWorkAtTheConnectionLimit) {
  const Daemon daemon({"nbd.max_connections=1"});
  Client guest(daemon.volume("a", "4096"));
  guest.write(0, blocks(1));
  daemon.ctl({"volume", "snapshot", "a", "s"});
  for (const char* name : {"a", "a@s"}) EXPECT_SAME_BYTES(daemon.ctl({"export", name, "-"}), blocks(1));
  EXPECT_TRUE(RawClient(daemon.nbd_socket()).is_closed_by_server());
}

TEST(ProcessLimits, ClosedStandardDescriptorsAreNotTakenByAnythingElse) {
  Daemon daemon(Daemon::NotStarted{});
  Process closed({"sh", "-c", R"(exec "$0" --pool "$1" --set redo.directory="$2" <&- >&- 2>&-)",
                  program("sladed"), daemon.pool(), daemon.redo_directory()});
  wait_until("it serves", [&] { return daemon.try_ctl({"status"}).status == 0; });
  for (const char* standard : {"0", "1", "2"})
    EXPECT_EQ(std::filesystem::read_symlink("/proc/" + std::to_string(closed.pid()) + "/fd/" + standard),
              "/dev/null");
  const auto ctl = [&](const std::string& rest) {
    return run({"sh", "-c", R"("$0" --pool "$1" )" + rest, program("sladectl"), daemon.pool()});
  };
  EXPECT_EQ(ctl("volume create a 1M <&- >&- 2>&-").status, 0);
  EXPECT_MENTIONS(ctl("export a - >&-").err, "cannot write to standard output");
  EXPECT_MENTIONS(ctl("import b - <&-").err, "cannot read standard input");
}

TEST(CheckConfig, RefusesWhatWouldStopAStartWhetherOrNotThePoolIsRunning) {
  Daemon daemon({"capacity=16M"});
  daemon.set_settings({});
  write_file(daemon.path("full.img"), blocks(1, 512));
  const std::vector<std::pair<std::string, std::string>> mistakes{
      {"[[device]]\npath = 'new.img'\nsize = '32M'", "new.img"},
      {"[[device]]\npath = 'full.img'", "is not part of this pool"},
      {"capacity = 500", "give a unit"},
      {"nbd.socket = 'absent/nbd.sock'", "cannot listen on"},
      {"nbd.socket = 'full.img'", "it is not a socket"},
      {"nbd.socket = '" + std::string(120, 'x') + "'", "is longer than"},
      {"nbd.listen = '127.0.0.1:10999'\nmetrics.listen = '127.0.0.1:10999'", "are both"},
      {"ceph.conf = 'absent.conf'\nceph.pool = 'p'", "absent.conf"}};
  const auto check = [&](const std::string& pool, const std::string& toml) {
    daemon.set_config(toml);
    return run({program("sladed"), "--pool", pool, "--check-config", daemon.path("slade.toml")});
  };
  for (const bool is_running : {true, false}) {
    if (!is_running) daemon.stop();
    for (const auto& [toml, complaint] : mistakes) EXPECT_MENTIONS(check(daemon.pool(), toml).err, complaint);
    EXPECT_EQ(check(daemon.pool(), "capacity = '1G'").status, 0);
  }
  EXPECT_EQ(std::filesystem::file_size(daemon.pool() + "/data.img"), 16 * mib + 64 * kib);

  const std::string fresh = daemon.path("fresh");
  EXPECT_EQ(check(fresh, mistakes[0].first).status, 0);
  EXPECT_MENTIONS(check(fresh, mistakes[1].first).err, "holds data");
  EXPECT_MENTIONS(check(fresh, "[[device]]\npath = 'absent/new.img'\nsize = '32M'").err, "absent/new.img");
  EXPECT_FALSE(std::filesystem::exists(fresh) || std::filesystem::exists(daemon.path("new.img")));
}

TEST(RedoLog, ThatIsDeletedUnderARunningDaemonComesBack) {
  Daemon daemon;
  Client client(daemon.volume("a"));
  client.write(0, blocks(1));
  std::filesystem::remove_all(daemon.redo_directory());
  wait_until("it is back",
             [&] { return daemon.log().find("had been deleted, and is back") != std::string::npos; });
  client.write(block_bytes, blocks(2));
  daemon.kill();
  daemon.start();
  Client again(daemon.uri("a"));
  EXPECT_SAME_BYTES(again.read(0, 2 * block_bytes), blocks(1, 2));
  again.flush();
}

}  // namespace
}  // namespace slade::test
