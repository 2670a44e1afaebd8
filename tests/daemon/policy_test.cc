#include <gtest/gtest.h>

#include <future>

#include "core/disk/throttle.h"
#include "core/io/reactor.h"
#include "core/io/waiting.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"
#include "tests/support/raw_client.h"

namespace slade::test {
namespace {

TEST(VolumePolicy, ReadOnlyProtectsAVolumeAcrossRestarts) {
  Daemon daemon;
  const std::string uri = daemon.volume("gold");
  {
    Client client(uri);
    client.write(0, blocks(1));
    EXPECT_MENTIONS(daemon.try_ctl({"volume", "set", "gold", "--read-only"}).err, "in use");
  }
  daemon.ctl({"volume", "set", "gold", "--read-only"});
  daemon.ctl({"volume", "set", "gold", "--iops", "5000"});
  daemon.ctl({"volume", "snapshot", "gold", "v1"});
  daemon.ctl({"volume", "clone", "gold@v1", "copy"});
  daemon.restart();
  EXPECT_EQ(errno_of([&] { Client(uri).write(0, blocks(2)); }), EPERM);
  EXPECT_MENTIONS(daemon.try_ctl({"volume", "rollback", "gold@v1"}).err, "read-only");
  EXPECT_MENTIONS(daemon.try_ctl({"volume", "resize", "gold", "1M"}).err, "read-only");
  EXPECT_MENTIONS(daemon.ctl({"volume", "list"}), "read-only");
  Client(daemon.uri("copy")).write(0, blocks(2));
  daemon.ctl({"volume", "set", "gold", "--writable"});
  Client(uri).write(0, blocks(2));
  EXPECT_EQ(daemon.try_ctl({"volume", "set", "gold"}).status, 2);
  EXPECT_EQ(daemon.try_ctl({"volume", "set", "gold", "--iops", "-1"}).status, 2);
  EXPECT_MENTIONS(daemon.try_ctl({"volume", "set", "gold", "--bandwidth", "100"}).err, "like 100M");
}

TEST(VolumePolicy, WriteThroughSurvivesTheLossOfTheHost) {
  Daemon daemon;
  Client client(daemon.volume("remote"));
  daemon.ctl({"volume", "set", "remote", "--write-through"});
  client.write(0, blocks(1, 5));
  daemon.crash();
  daemon.start();
  EXPECT_SAME_BYTES(Client(daemon.uri("remote")).read(0, 5 * block_bytes), blocks(1, 5));
}

// A slow machine can only make this take longer.
TEST(VolumePolicy, LimitsAreSharedByAllOfAVolumesConnections) {
  const Daemon daemon;
  const std::string uri = daemon.volume("slow");
  const auto seconds_for_two_readers = [&](std::size_t bytes) {
    const auto read = [&] {
      Client client(uri);
      for (int i = 0; i < 40; ++i) client.read(0, bytes);
    };
    const auto began = std::chrono::steady_clock::now();
    std::future<void> other = std::async(std::launch::async, read);
    read();
    other.get();
    return std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count();
  };
  daemon.ctl({"volume", "set", "slow", "--iops", "100"});
  EXPECT_GT(seconds_for_two_readers(512), 0.65);
  daemon.ctl({"volume", "set", "slow", "--iops", "0", "--bandwidth", "6400K"});
  EXPECT_GT(seconds_for_two_readers(64 * kib), 0.65);
  EXPECT_EQ(daemon.stat("bandwidth_limit", "slow"), 6400 * kib);
}

TEST(VolumePolicy, ARequestHeldForMinutesHoldsUpNeitherOthersNorAStop) {
  Daemon daemon({"threads=1"});
  Client slow(daemon.volume("slow"));
  const auto hold_a_request = [&] {
    daemon.ctl({"volume", "set", "slow", "--bandwidth", "64K"});
    slow.read(0, 60 * mib);
    RawClient held(daemon.nbd_socket(), "slow");
    held.send(request(nbd::Command::read, 7, 0, 1));
    return held;
  };
  const RawClient first = hold_a_request();
  Client(daemon.volume("other")).write(0, blocks(1, 100));
  daemon.ctl({"volume", "set", "slow", "--bandwidth", "0"});
  EXPECT_EQ(first.receive_reply().cookie, 7);
  const RawClient second = hold_a_request();
  daemon.stop();
  EXPECT_TRUE(second.is_closed_by_server());
}

Task<> ask_until_stopped(Throttle& throttle, std::uint64_t bytes, std::uint64_t& served,
                         std::atomic<bool>& stopped) {
  while (!stopped) {
    co_await throttle.admit(bytes, stopped);
    stopped = stopped || (served += bytes) > gib;
  }
}

Task<> compete(std::array<std::uint64_t, 2>& served) {
  std::array<Throttle, 2> volumes;
  std::atomic<bool> stopped = false;
  TaskGroup connections;
  for (int i = 0; i < 16; ++i) connections.spawn(ask_until_stopped(volumes[0], 4 * mib, served[0], stopped));
  connections.spawn(ask_until_stopped(volumes[1], 128 * kib, served[1], stopped));
  co_await connections.join();
}

TEST(VolumePolicy, ManyConnectionsAndLargeRequestsBuyNoLargerShare) {
  std::array<std::uint64_t, 2> served{};
  Reactor().run(compete(served));
  EXPECT_NEAR(static_cast<double>(served[1]) / static_cast<double>(served[0]), 1, 0.2);
}

}  // namespace
}  // namespace slade::test
