#include <absl/cleanup/cleanup.h>

#include <future>
#include <nlohmann/json.hpp>

#include "ceph/pool_facts.h"
#include "tests/ceph/fixture.h"

namespace slade::test {
namespace {

TEST_F(Ceph, AnOsdsFailSafeStopsWritesBeforeThePoolIsMarkedFull) {
  Daemon daemon(settings({"post.schedule=manual"}));
  Client client(daemon.volume("vm"));
  client.write(0, blocks(1, 100), 1);
  const auto inject = [](const std::string& state, const std::string& count) {
    cluster->run_tool({"ceph", "--admin-daemon", cluster->path("osd.sock"), "injectfull", state, count});
  };
  std::future<void> writing;
  const absl::Cleanup make_room = [&] { inject("none", "0"); };
  {
    // With no monitor, nobody marks the pool.
    const pid_t monitor = std::stoi(read_file(cluster->path("mon.pid")));
    kill(monitor, SIGSTOP);
    const absl::Cleanup wake = [&] { kill(monitor, SIGCONT); };
    inject("failsafe", "1000000");
    writing = std::async(std::launch::async, [&] { client.write(mib, blocks(1000, 100), 1); });
    const auto is_written = [&] {
      return writing.wait_for(std::chrono::seconds(0)) == std::future_status::ready;
    };
    wait_until("it waits",
               [&] { return is_written() || daemon.log().find("I/O is waiting") != std::string::npos; });
    EXPECT_FALSE(is_written());
  }
  // The write was answered before the pool was marked, so it has the allowance.
  writing.get();
  EXPECT_MENTIONS(daemon.try_ctl({"status"}).out, "the Ceph cluster is full");
  EXPECT_EQ(errno_of([&] { client.write(2 * mib, blocks(2000, 100), 1); }), ENOSPC);
  client.trim(0, 100 * block_bytes, 1);
  inject("none", "0");
  wait_until("writes resume",
             [&] { return errno_of([&] { client.write(2 * mib, blocks(2000, 100), 1); }) == 0; });
  daemon.crash();
  take_over(daemon);
  EXPECT_SAME_BYTES(Client(daemon.uri("vm")).read(mib, 100 * block_bytes), blocks(1000, 100));
  expect_sound(daemon);
}

TEST_F(Ceph, AnErasureCodedPoolHoldsItsShareOfData) {
  std::uint64_t raw = 0;
  wait_until("the cluster knows its size", [&] {
    raw =
        nlohmann::json::parse(cluster->run_tool({"ceph", "df", "-f", "json"})).at("stats").at("total_bytes");
    return raw > 0;
  });
  // One OSD cannot serve such a pool, but its size is known all the same.
  pool = name_space;
  cluster->run_tool({"ceph", "osd", "erasure-code-profile", "set", "three-and-one", "k=3", "m=1"});
  cluster->run_tool({"ceph", "osd", "pool", "create", pool, "1", "1", "erasure", "three-and-one"});
  cluster->run_tool({"ceph", "osd", "pool", "set", pool, "allow_ec_overwrites", "true"});
  write_file(cluster->path("rbd.keyring"),
             cluster->run_tool({"ceph", "auth", "get-or-create", "client.rbd", "mon", "profile rbd"}));
  write_file(cluster->path("rbd.conf"), read_file(cluster->path("ceph.conf")) +
                                            "[client]\nkeyring = " + cluster->path("rbd.keyring") + "\n");
  const auto usable_in = [&](const std::string& name) {
    ceph::Session session({cluster->path("rbd.conf"), name, "", "rbd"});
    return ceph::usable_bytes(session);
  };
  EXPECT_EQ(usable_in(pool), raw / 4 * 3);
  EXPECT_EQ(usable_in("slade"), raw);
  cluster->run_tool({"ceph", "osd", "pool", "rm", pool, pool, "--yes-i-really-really-mean-it"});
}

}  // namespace
}  // namespace slade::test
