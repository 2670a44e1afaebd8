#include <gtest/gtest.h>

#include <atomic>
#include <cstring>
#include <future>
#include <random>
#include <set>

#include "core/base/error.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"

namespace slade::test {
namespace {

constexpr std::size_t volume_blocks = 4096;

// Writes until the daemon dies, and keeps for each block the contents that it may then have.
class Load {
 public:
  Load(std::string uri, std::uint64_t seed) : uri_(std::move(uri)), random_(seed) {}

  void run() {
    Client writer(uri_);
    Client flusher(uri_);
    ++flushes;
    errno_of([&] {
      for (;;) {
        for (std::size_t left = random_() % 12; left > 0; --left) write(writer);
        flusher.flush();
        for (const std::size_t block : std::exchange(unflushed_, {}))
          allowed_[block] = {allowed_[block].back()};
        ++flushes;
      }
    });
  }

  void verify() {
    const std::string data = Client(uri_).read(0, volume_blocks * block_bytes);
    for (std::size_t block = 0; block < volume_blocks; ++block) {
      std::uint64_t found = 0;
      std::memcpy(&found, &data[block * block_bytes], sizeof found);
      ASSERT_GT(std::count(allowed_[block].begin(), allowed_[block].end(), found), 0) << "block " << block;
      ASSERT_TRUE(data.compare(block * block_bytes, block_bytes, blocks(found)) == 0) << "block " << block;
      allowed_[block] = {found};
    }
    unflushed_.clear();
  }

  std::atomic<std::size_t> flushes = 0;

 private:
  void write(Client& client) {
    const std::size_t count = 1 + random_() % 100;
    const std::size_t first = random_() % (volume_blocks - count);
    const std::uint64_t contents = random_() % 2 == 0 ? 1 + random_() % 2000 : random_() / 2;
    for (std::size_t i = 0; i < count; ++i) {
      allowed_[first + i].push_back(contents + i);
      unflushed_.insert(first + i);
    }
    client.write(first * block_bytes, blocks(contents, count));
  }

  std::string uri_;
  std::mt19937_64 random_;
  std::vector<std::vector<std::uint64_t>> allowed_{volume_blocks, {0}};
  std::set<std::size_t> unflushed_;
};

TEST(Crash, UnderLoadLosesNothingThatWasFlushedAndLeaksNothing) {
  Daemon daemon({"post.schedule=always", "inline.cache=64K"});
  std::array loads{Load(daemon.volume("a"), 1), Load(daemon.volume("b"), 2), Load(daemon.volume("c"), 3)};
  for (std::size_t round = 0; round < 8; ++round) {
    std::vector<std::future<void>> running;
    for (Load& load : loads) {
      load.flushes = 0;
      running.push_back(std::async(std::launch::async, [&load] { load.run(); }));
    }
    const auto has_run_enough = [&](const Load& load) { return load.flushes > 3 + 5 * round; };
    wait_until("all have flushed", [&] { return std::all_of(loads.begin(), loads.end(), has_run_enough); });
    daemon.crash();
    for (std::future<void>& each : running) each.get();
    daemon.start();
    for (Load& load : loads) ASSERT_NO_FATAL_FAILURE(load.verify()) << "round " << round;
  }
  for (const char* name : {"a", "b", "c"}) daemon.ctl({"volume", "delete", name});
  daemon.ctl({"optimize"});
  EXPECT_EQ(daemon.stat("stored_blocks"), 0);
  EXPECT_EQ(daemon.stat("used_bytes"), 0);
}

TEST(Crash, AFuaWriteThatDeduplicatesKeepsTheBlockItPointsTo) {
  Daemon daemon;
  Client unflushed(daemon.volume("a"));
  Client durable(daemon.volume("b"));
  unflushed.write(0, blocks(1, 64));
  durable.write(0, blocks(1, 64), 1);
  daemon.crash();
  daemon.start();
  EXPECT_EQ(daemon.stat("inline_deduplicated_blocks", "b"), 64);
  EXPECT_SAME_BYTES(Client(daemon.uri("b")).read(0, 64 * block_bytes), blocks(1, 64));
}

}  // namespace
}  // namespace slade::test
