#include <gtest/gtest.h>

#include "tests/support/daemon.h"

namespace slade::test {
namespace {

void expect_success(const Words& command) {
  const Outcome outcome = run(command);
  EXPECT_EQ(outcome.status, 0) << outcome.out << outcome.err;
}

TEST(OutsideClients, ImagesGoInWithNbdcopyAndCompareEqualWithQemu) {
  Daemon daemon;
  const std::string image = daemon.path("disk.img");
  write_file(image, blocks(1, 3000) + std::string(mib, '\0') + blocks(2000, 3000));
  std::filesystem::resize_file(image, 256 * mib);
  expect_success({"nbdcopy", image, daemon.volume("a", "256M")});
  expect_success({"qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", image, daemon.volume("b", "256M")});
  daemon.restart();
  daemon.ctl({"optimize"});
  for (const char* name : {"a", "b"})
    expect_success({"qemu-img", "compare", "-f", "raw", "-F", "raw", image, daemon.uri(name)});
  EXPECT_EQ(daemon.stat("logical_blocks"), 12'000);
  EXPECT_EQ(daemon.stat("stored_blocks"), 4999);
}

TEST(OutsideClients, FioVerifiesOverFourConnectionsWhileTheWorkerMerges) {
  const Daemon daemon({"post.schedule=always", "inline.policy=none"});
  const std::string uri = daemon.volume("a");
  const Words common{"fio",
                     "--name=verify",
                     "--ioengine=nbd",
                     "--uri=" + uri,
                     "--numjobs=4",
                     "--iodepth=128",
                     "--size=48M",
                     "--offset_increment=48M",
                     "--rw=randwrite",
                     "--verify_backlog=1024",
                     "--verify_fatal=1",
                     "--verify_state_save=0",
                     "--loops=2"};
  // A pattern gives the worker duplicates; checksums with offsets show misplaced blocks.
  for (const Words& kind : {Words{"--bs=4k", "--verify=pattern", "--verify_pattern=0xa1b2c3"},
                            Words{"--bsrange=512-64k", "--verify=crc32c"}}) {
    Words command = common;
    command.insert(command.end(), kind.begin(), kind.end());
    Process fio(command);
    while (!fio.has_ended()) daemon.ctl({"optimize"});
    const Outcome outcome = fio.wait();
    EXPECT_EQ(outcome.status, 0) << outcome.out << outcome.err;
  }
  EXPECT_GT(daemon.stat("post_deduplicated_blocks"), 0);
}

}  // namespace
}  // namespace slade::test
