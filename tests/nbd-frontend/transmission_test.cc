#include <gtest/gtest.h>

#include <csignal>

#include "tests/support/client.h"
#include "tests/support/daemon.h"
#include "tests/support/raw_client.h"

namespace slade::test {
namespace {

using nbd::Command;
namespace flag = nbd::command_flag;
using Runs = std::vector<Client::Run>;

class Transmission : public testing::TestWithParam<Client::Replies> {
 protected:
  Daemon daemon{{"memory=64M"}};
  Client client{daemon.volume("a", "1G"), GetParam()};
};

INSTANTIATE_TEST_SUITE_P(Replies, Transmission,
                         testing::Values(Client::Replies::structured, Client::Replies::simple),
                         [](const auto& each) {
                           return each.param == Client::Replies::simple ? "simple" : "structured";
                         });

TEST_P(Transmission, AnyByteOffsetAndLengthWorks) {
  std::string model = blocks(1, 4);
  client.write(0, model);
  for (const auto& [offset, length] :
       {std::pair{1U, 1U}, {4095U, 2U}, {100U, 9000U}, {8192U, 511U}, {12000U, 4384U}}) {
    const std::string data = blocks(offset, 3).substr(0, length);
    client.write(offset, data);
    model.replace(offset, length, data);
    EXPECT_SAME_BYTES(client.read(offset, length), data);
    client.zero(offset + length / 2, length / 3);
    model.replace(offset + length / 2, length / 3, length / 3, '\0');
    EXPECT_SAME_BYTES(client.read(0, model.size()), model);
  }
}

TEST_P(Transmission, PayloadsOf64MiBWorkInTheSmallestMemory) {
  const std::string data = blocks(1, 64 * mib / block_bytes);
  client.write(777, data, flag::fua);
  EXPECT_SAME_BYTES(client.read(777, data.size()), data);
  if (GetParam() == Client::Replies::simple) return;
  EXPECT_SAME_BYTES(client.read(777, data.size(), flag::dont_fragment), data);
}

TEST_P(Transmission, RefusalsHaveTheRightErrorAndKeepTheConnection) {
  EXPECT_EQ(errno_of([&] { client.write(gib - 1, "xy"); }), ENOSPC);
  EXPECT_EQ(errno_of([&] { client.write(UINT64_MAX, "xy"); }), ENOSPC);
  EXPECT_EQ(errno_of([&] { client.zero(gib, 1); }), ENOSPC);
  EXPECT_EQ(errno_of([&] { client.read(gib - 1, 2); }), EINVAL);
  EXPECT_EQ(errno_of([&] { client.read(UINT64_MAX - 1, 4); }), EINVAL);
  EXPECT_EQ(errno_of([&] { client.trim(gib, 1); }), EINVAL);
  EXPECT_EQ(errno_of([&] { client.cache(gib, 1); }), EINVAL);
  EXPECT_EQ(errno_of([&] { client.write(0, "xy", flag::no_hole); }), EINVAL);
  EXPECT_EQ(errno_of([&] { client.cache(0, 1, 1 << 9); }), EINVAL);
  EXPECT_EQ(client.read(gib - 2, 2), std::string(2, '\0'));
  EXPECT_EQ(client.read(0, 2), std::string(2, '\0'));
}

TEST_P(Transmission, FuaIsLegalOnEveryCommandAndEmptyRequestsSucceed) {
  client.write(0, blocks(1, 3), flag::fua);
  client.trim(0, block_bytes, flag::fua);
  client.zero(block_bytes, block_bytes, flag::fua | flag::no_hole | flag::fast_zero);
  client.cache(0, gib, flag::fua);
  client.flush(flag::fua);
  client.write(5, "");
  client.trim(2 * block_bytes, 0);
  EXPECT_SAME_BYTES(client.read(0, 3 * block_bytes, flag::fua), blocks(0) + blocks(0) + blocks(3));
}

TEST_P(Transmission, ConcurrentWritesToOneBlocksSectorsAllLand) {
  client.write(0, blocks(1000, 64), flag::fua);
  const std::string data = blocks(1, 64);
  std::vector<std::pair<std::uint64_t, std::string>> writes;
  for (std::size_t at = 0; at < data.size(); at += 512) writes.emplace_back(at, data.substr(at, 512));
  client.write_pipelined(writes);
  EXPECT_SAME_BYTES(client.read(0, data.size()), data);
}

TEST_P(Transmission, ADamagedBlockGivesEioAndNeverWrongBytes) {
  // Or a discard might make the data land elsewhere.
  daemon.set_settings({"memory=64M", "post.schedule=manual"});
  daemon.restart();
  Client(daemon.uri("a"), GetParam()).write(0, blocks(1, 2048), flag::fua);
  daemon.restart();
  patch_file(daemon.pool() + "/data.img", (16 + 1500) * block_bytes + 9, "!");
  Client uncached(daemon.uri("a"), GetParam());
  EXPECT_EQ(errno_of([&] { uncached.read(1500 * block_bytes, 1); }), EIO);
  EXPECT_EQ(errno_of([&] { uncached.read(0, 2048 * block_bytes); }), EIO);
  EXPECT_SAME_BYTES(uncached.read(0, 1500 * block_bytes), blocks(1, 1500));
  EXPECT_MENTIONS(daemon.log(), "data.img is damaged");
}

TEST(BlockStatus, ShowsDataAndHoles) {
  const Daemon daemon;
  Client client(daemon.volume("a", "3G"));
  client.write(8192, blocks(1, 2) + blocks(0) + blocks(3));
  EXPECT_EQ(client.status(0, 3 * gib),
            (Runs{{8192, true}, {8192, false}, {4096, true}, {4096, false}, {3 * gib - 24576, true}}));
  EXPECT_EQ(client.status(8200, gib, flag::request_one), (Runs{{8184, false}}));
  EXPECT_EQ(client.status(100, 50, flag::request_one), (Runs{{50, true}}));
  EXPECT_EQ(errno_of([&] { client.status(3 * gib, 1); }), EINVAL);
}

// Field report: mkfs discards an empty 16 TiB volume. The benchmark times it; this shows that it is free.
TEST(Trim, OfAHugeEmptyVolumeChangesNothing) {
  const Daemon daemon;
  Client client(daemon.volume("a", "16T"));
  const std::uint64_t metadata_before = daemon.stat("metadata_bytes");
  for (std::uint64_t offset = 0; offset < 16 * kib * gib; offset += 2 * gib) client.trim(offset, 2 * gib);
  client.flush();
  EXPECT_EQ(daemon.stat("metadata_bytes"), metadata_before);
  EXPECT_EQ(daemon.stat("written_blocks"), 0);
  EXPECT_EQ(daemon.stat("used_bytes"), 0);
}

TEST(Volumes, ReachTheEndOfAPebibyteAndOfAPartialBlock) {
  Daemon daemon;
  constexpr std::uint64_t pebibyte = std::uint64_t{1} << 50;
  Client(daemon.volume("huge", "1P")).write(pebibyte - 5000, std::string(5000, 'h'));
  Client(daemon.volume("odd", "4608")).write(4000, std::string(608, 'o'));
  daemon.restart();
  EXPECT_EQ(Client(daemon.uri("huge")).read(pebibyte - 5001, 5001), '\0' + std::string(5000, 'h'));
  Client odd(daemon.uri("odd"));
  EXPECT_EQ(odd.read(4000, 608), std::string(608, 'o'));
  odd.trim(0, 4608);
  EXPECT_EQ(daemon.stat("logical_blocks", "odd"), 0);
}

TEST(Requests, AnOversizedWriteIsDrainedAndAnUnknownCommandRefused) {
  const Daemon daemon;
  daemon.volume("a");
  const RawClient client(daemon.nbd_socket(), "a");
  client.send(request(Command::write, 1, 0, 64 * mib + 1) + std::string(64 * mib + 1, 'x') +
              request(Command{77}, 2));
  EXPECT_EQ(client.receive_reply().error, EINVAL);
  EXPECT_EQ(client.receive_reply().error, EINVAL);
  client.send(std::string(28, 'x'));
  EXPECT_TRUE(client.is_closed_by_server());
  EXPECT_EQ(daemon.stat("written_blocks"), 0);
}

TEST(Requests, CompleteOutOfOrder) {
  const Daemon daemon;
  daemon.volume("a");
  const RawClient client(daemon.nbd_socket(), "a");
  // CACHE lets other requests in as it walks the map.
  client.send(request(Command::cache, 1, 0, gib) + request(Command::trim, 2, mib, 4096));
  for (const std::uint64_t cookie : {2, 1}) EXPECT_EQ(client.receive_reply().cookie, cookie);
}

class Leaving : public testing::Test {
 protected:
  // The daemon is paused, so it finds the requests and the hang-up waiting together.
  void send_and_hang_up(const std::string& bytes) {
    const RawClient leaver(daemon.nbd_socket(), "a");
    daemon.process().signal(SIGSTOP);
    wait_until("sladed is paused", [&] {
      return run({"sh", "-c",
                  "! grep -L 'State:.T' /proc/" + std::to_string(daemon.process().pid()) +
                      "/task/*/status | grep -q ."})
                 .status == 0;
    });
    leaver.send(bytes);
    leaver.hang_up();
    daemon.process().signal(SIGCONT);
    wait_until("the connection has ended", [&] { return daemon.stat("connections", "a") == 1; });
  }

  Daemon daemon;
  Client other{daemon.volume("a")};
};

TEST_F(Leaving, WritesLeftOnADeadConnectionDoNotLand) {
  other.write(0, blocks(2));
  send_and_hang_up(request(Command::write, 1, 0, 4096) + blocks(1));
  send_and_hang_up(request(Command::trim, 1, 0, 4096));
  EXPECT_SAME_BYTES(other.read(0, 4096), blocks(2));
}

TEST_F(Leaving, WritesBeforeADisconnectAllLand) {
  std::string bytes;
  for (std::uint64_t i = 0; i < 30; ++i) bytes += request(Command::write, i, i * 4096, 4096) + blocks(1 + i);
  send_and_hang_up(bytes + request(Command::disconnect, 99));
  EXPECT_SAME_BYTES(other.read(0, 30 * block_bytes), blocks(1, 30));
}

TEST_F(Leaving, AWriteThatIsCutShortChangesNothing) {
  send_and_hang_up(request(Command::write, 1, 0, 8192) + blocks(1));
  EXPECT_EQ(daemon.stat("written_blocks"), 0);
}

}  // namespace
}  // namespace slade::test
