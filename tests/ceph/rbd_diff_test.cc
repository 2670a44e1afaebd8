#include "tests/ceph/fixture.h"
#include "tests/support/two_pools.h"

namespace slade::test {
namespace {

TEST_F(Ceph, RbdImportsOurStreamsAndWeReceiveItsOwn) {
  const auto rbd = [](Words command) {
    command.insert(command.begin(), "rbd");
    return cluster->run_tool(command);
  };
  use_own_pool();
  const std::string image = pool + "/image";
  const Daemon daemon;
  const std::string file = daemon.path("diff");
  const auto pass_to_ceph = [&](const std::string& snapshot, Words since) {
    daemon.ctl({"volume", "snapshot", "v", snapshot});
    since.insert(since.begin(), {"--yes", "send", "v@" + snapshot, file, "--format", "rbd-diff"});
    daemon.ctl(since);
    rbd({"import-diff", file, image});
    EXPECT_SAME_BYTES(rbd({"export", image + "@" + snapshot, "-"}), contents_of(daemon, "v@" + snapshot))
        << snapshot;
  };
  rbd({"create", "--size", "1M", image});
  Client(daemon.volume("v", "24M")).write(0, text_blocks(1, 5000));
  pass_to_ceph("a", {});
  Client(daemon.uri("v")).zero(mib + 512, 6 * mib);
  Client(daemon.uri("v")).write(12 * mib + 7, "unaligned");
  daemon.ctl({"volume", "resize", "v", std::to_string(16 * mib + 512)});
  pass_to_ceph("b", {"--since", "a"});
  daemon.ctl({"volume", "resize", "v", "40M"});
  Client(daemon.uri("v")).write(36 * mib, blocks(1, 3));
  pass_to_ceph("c", {"--since", "b"});

  rbd({"bench", "--io-type", "write", "--io-size", "1536", "--io-pattern", "rand", "--io-total", "300K",
       image});
  rbd({"snap", "create", image + "@d"});
  std::string last;
  for (const std::string snapshot : {"a", "b", "c", "d"}) {
    std::filesystem::remove(file);
    const std::string name = fmt::format("{}@{}", image, snapshot);
    rbd(last.empty() ? Words{"export-diff", name, file}
                     : Words{"export-diff", "--from-snap", last, name, file});
    daemon.ctl({"receive", "copy", file});
    EXPECT_SAME_BYTES(contents_of(daemon, "copy@" + snapshot), rbd({"export", name, "-"})) << snapshot;
    last = snapshot;
  }
}

}  // namespace
}  // namespace slade::test
