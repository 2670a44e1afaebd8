#include <fcntl.h>
#include <gtest/gtest.h>

#include <csignal>
#include <future>
#include <random>

#include "core/io/files.h"
#include "core/journal/redo_ring.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"

namespace slade::test {
namespace {

std::vector<std::string> redo_logs_of(const Daemon& daemon) {
  std::vector<std::string> found;
  for (const auto& entry : std::filesystem::directory_iterator(daemon.redo_directory()))
    found.push_back(entry.path());
  return found;
}

// Changes a volume, with no flush, until the daemon goes.
struct UnflushedLoad {
  static constexpr std::size_t volume_bytes = 12 * mib;

  void run() {
    Client client(uri);
    failure = errno_of([&] {
      for (;; ++answered) {
        length = 1 + random() % (random() % 4 == 0 ? 3 * mib : 20000);
        offset = random() % (volume_bytes - length);
        const bool zeroes = random() % 5 == 0;
        const std::string data = zeroes
                                     ? std::string(length, '\0')
                                     : blocks(1 + random() % 3000, blocks_covering(length)).substr(0, length);
        zeroes ? client.zero(offset, length) : client.write(offset, data);
        model.replace(offset, length, data);
      }
    });
  }

  void verify() {
    const std::string found = Client(uri).read(0, volume_bytes);
    // Only the request that was never answered is in doubt.
    model.replace(offset, length, found, offset, length);
    EXPECT_SAME_BYTES(found, model);
  }

  std::string uri;
  std::mt19937_64 random;
  std::string model = std::string(volume_bytes, '\0');
  std::size_t offset = 0;
  std::size_t length = 0;
  std::atomic<int> answered = 0;
  int failure = 0;
};

TEST(Restart, KeepsEveryAnsweredWriteThroughKillsAndStops) {
  Daemon daemon({"memory=128M", "post.schedule=always"});
  std::array<UnflushedLoad, 2> loads{
      {{daemon.volume("a"), std::mt19937_64(1)}, {daemon.volume("b"), std::mt19937_64(2)}}};
  for (int round = 0; round < 8; ++round) {
    std::vector<std::future<void>> running;
    for (UnflushedLoad& load : loads) {
      load.answered = 0;
      running.push_back(std::async(std::launch::async, [&load] { load.run(); }));
    }
    wait_until("both have written",
               [&] { return std::min(loads[0].answered.load(), loads[1].answered.load()) > 5 * round; });
    round % 4 == 3 ? daemon.stop() : daemon.kill();
    for (std::future<void>& each : running) each.get();
    daemon.start();
    for (UnflushedLoad& load : loads) {
      EXPECT_NE(load.failure, ESHUTDOWN);
      load.verify();
    }
    EXPECT_EQ(redo_logs_of(daemon).size(), 1);
  }
  daemon.stop();
  EXPECT_TRUE(redo_logs_of(daemon).empty());
  daemon.ctl({"check"});
}

TEST(Restart, QemuReconnectsAndFindsItsUnflushedWrites) {
  Daemon daemon;
  daemon.volume("vm");
  std::array<int, 2> ends{};
  ASSERT_EQ(pipe2(ends.data(), O_CLOEXEC), 0);
  const FileDescriptor input(ends[0]);
  FileDescriptor commands(ends[1]);
  Process qemu(
      {"qemu-io", "-t", "unsafe", "--image-opts",
       "driver=nbd,export=vm,reconnect-delay=120,server.type=unix,server.path=" + daemon.nbd_socket()},
      input.get());
  const auto say = [&](const std::string& line) {
    ASSERT_EQ(::write(commands.get(), line.data(), line.size()), line.size());
  };
  Client watcher(daemon.uri("vm"));
  say("write -P 7 0 1M\n");
  wait_until("it has written", [&] { return watcher.read(mib - 1, 1) == "\7"; });
  daemon.kill();
  say("read -P 7 0 1M\n");
  daemon.start();
  commands = {};
  const Outcome outcome = qemu.wait();
  EXPECT_EQ(outcome.status, 0) << outcome.out;
  EXPECT_MENTIONS(outcome.out, "read 1048576/1048576");
}

TEST(Restart, WritesThatCannotBeRecoveredFailTheNextFlush) {
  Daemon daemon;
  Client before(daemon.volume("vm"));
  before.write(0, blocks(1));
  daemon.kill();
  patch_file(redo_logs_of(daemon).at(0), 0, "damaged!");
  daemon.start();
  Client after(daemon.uri("vm"));
  EXPECT_EQ(errno_of([&] { after.flush(); }), EIO);
  const Outcome status = daemon.try_ctl({"status"});
  EXPECT_EQ(status.status, 1);
  EXPECT_MENTIONS(status.out, "volume vm has lost unflushed writes");
}

TEST(Restart, AMissingLogFailsAFlushHoweverManyRestartsComeFirst) {
  Daemon daemon;
  Client(daemon.volume("vm")).write(0, blocks(1));
  daemon.kill();
  std::filesystem::remove(redo_logs_of(daemon).at(0));
  daemon.start();
  EXPECT_MENTIONS(daemon.log(), "its redo log is not in");
  daemon.kill();
  daemon.start();
  daemon.restart();
  EXPECT_EQ(errno_of([&] { Client(daemon.uri("vm")).flush(); }), EIO);
  daemon.restart();
  Client(daemon.uri("vm")).flush();
}

TEST(Restart, AfterAStopWhateverHasTheLogsNameIsIgnored) {
  Daemon daemon;
  daemon.volume("vm");
  const std::string log = redo_logs_of(daemon).at(0);
  daemon.stop();
  std::filesystem::create_directory(log);
  daemon.start();
  Client(daemon.uri("vm")).flush();
  EXPECT_EQ(daemon.try_ctl({"status"}).status, 0);
}

TEST(RedoRing, IsOfNoUseToAnEarlierStateOfThePoolOrInAnotherBoot) {
  const ScratchDirectory scratch("/dev/shm");
  std::unique_ptr<RedoRing> ring = RedoRing::create(scratch / "ring", 4 * mib, "/pool");
  for (const std::uint64_t epoch : {5, 9}) {
    RedoRing::Record* record = ring->add(0, Epoch{epoch - 1});
    record->range = {BlockNumber{0}, BlockNumber{1}};
    record->finish(Epoch{epoch});
  }
  int visits = 0;
  EXPECT_MENTIONS(failure_of([&] { ring->for_each(Epoch{4}, [&](RedoRing::Record&) { ++visits; }); }),
                  "put back");
  ring->for_each(Epoch{5}, [&](RedoRing::Record&) { ++visits; });
  EXPECT_EQ(visits, 1);
  ring.reset();
  EXPECT_NE(RedoRing::open(scratch / "ring", geteuid()), nullptr);
  patch_file(scratch / "ring", 32, "another boot");
  EXPECT_EQ(RedoRing::open(scratch / "ring", geteuid()), nullptr);
}

TEST(Restart, WithNoPlaceForALogEveryWriteIsCommitted) {
  Daemon daemon({"redo.directory=/nonexistent"});
  EXPECT_MENTIONS(daemon.log(), "every write will wait for a commit");
  Client client(daemon.volume("vm"));
  client.write(0, blocks(1, 3));
  client.zero(0, block_bytes);
  daemon.crash();
  daemon.start();
  EXPECT_SAME_BYTES(Client(daemon.uri("vm")).read(0, 3 * block_bytes), blocks(0) + blocks(2, 2));
}

TEST(RedoRing, KeepsExactlyWhatIsNotCommittedThroughManyLaps) {
  const ScratchDirectory scratch("/dev/shm");
  const std::unique_ptr<RedoRing> ring = RedoRing::create(scratch / "ring", 4 * mib, "/pool");
  EXPECT_EQ(RedoRing::open(scratch / "ring", geteuid()), nullptr);
  std::mt19937_64 random(3);
  std::vector<std::uint64_t> uncommitted;
  std::uint64_t committed = 0;
  for (std::uint64_t step = 1; step < 3000; ++step) {
    const std::size_t count = random() % 3 == 0 ? random() % 257 : random() % 3;
    RedoRing::Record* record = ring->add(count, Epoch{committed});
    ASSERT_TRUE(record != nullptr || !uncommitted.empty());
    if (record != nullptr) {
      record->range = {BlockNumber{step}, BlockNumber{step + 256}};
      for (std::size_t i = 0; i < count; ++i) record->has_data.at(i / 64) |= std::uint64_t{1} << i % 64;
      if (count > 0) std::fill_n(record->block(0).data(), count * block_bytes, std::byte{0xff});
      record->finish(Epoch{step});
      uncommitted.push_back(step);
    }
    if (record == nullptr || random() % 40 == 0) committed += random() % (step - committed + 1);
    std::erase_if(uncommitted, [&](std::uint64_t each) { return each <= committed; });
    std::vector<std::uint64_t> found;
    ring->for_each(Epoch{committed}, [&](RedoRing::Record& each) { found.push_back(raw(each.range.first)); });
    ASSERT_EQ(found, uncommitted);
  }
}

}  // namespace
}  // namespace slade::test
