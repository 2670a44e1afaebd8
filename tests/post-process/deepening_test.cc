#include <gtest/gtest.h>

#include "post-process/budget.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"
#include "tests/support/live_engine.h"

namespace slade::test {
namespace {

TEST(Deepening, ShrinksEverythingOnceAndKeepsDeltas) {
  for (const char* mode : {"compression=zstd", "compression=dense"}) {
    Daemon daemon({mode, "post.schedule=manual"});
    const std::string data = prose(1, 200) + shifted(prose(1, 200), 99);
    Client(daemon.volume("a")).write(0, data);
    daemon.ctl({"optimize"});
    const std::uint64_t quick = daemon.stat("used_bytes");
    const std::uint64_t deltas = daemon.stat("delta_blocks");
    EXPECT_EQ(daemon.stat("quickly_compressed_blocks"), 400);
    daemon.ctl({"optimize", "--deep"});
    EXPECT_LT(daemon.stat("used_bytes"), quick * 98 / 100);
    EXPECT_EQ(daemon.stat("delta_blocks"), deltas);
    daemon.crash();
    daemon.ctl({"check"});
    daemon.start();
    daemon.ctl({"optimize", "--deep"});
    EXPECT_EQ(daemon.stat("moved_bytes"), 0);
    EXPECT_SAME_BYTES(Client(daemon.uri("a")).read(0, data.size()), data);
  }
}

TEST(Deepening, IsNotUndoneByCompaction) {
  for (const char* mode : {"compression=zstd", "compression=dense"}) {
    const Daemon daemon({mode, "post.schedule=manual"});
    Client client(daemon.volume("a"));
    client.write(0, prose(1, 320));
    daemon.ctl({"optimize", "--deep"});
    const std::uint64_t strong = daemon.stat("used_bytes");
    client.trim(0, 160 * block_bytes);
    daemon.ctl({"optimize"});
    EXPECT_LE(daemon.stat("used_bytes"), strong / 2 + block_bytes);
    EXPECT_EQ(daemon.stat("quickly_compressed_blocks"), 0);

    // Every group loses a block, and what is left would take more at the quick level.
    const std::uint64_t before = daemon.stat("used_bytes");
    for (std::uint64_t block = 160; block < 320; block += 16) client.trim(block * block_bytes, block_bytes);
    daemon.ctl({"optimize"});
    EXPECT_LE(daemon.stat("used_bytes"), before);
  }
}

TEST(Deepening, SaysThatItDoesNothingWithoutCompression) {
  const Daemon daemon({"compression=none"});
  const Outcome outcome = daemon.try_ctl({"optimize", "--deep"});
  EXPECT_EQ(outcome.status, 0);
  EXPECT_MENTIONS(outcome.err, "nothing was recompressed");
}

TEST(Deepening, TakesOnlyWhatHasLainForAWeek) {
  LiveEngine engine;
  engine.write("old", 0, prose(1, 140));
  BackgroundWork(engine.pool, {post::Schedule::manual}).optimize();
  engine.clock->skip(std::chrono::days(5));
  engine.write("young", 0, prose(2, 150));
  BackgroundWork(engine.pool, {post::Schedule::manual}).optimize();
  ASSERT_EQ(engine.usage().weak, 290);
  engine.clock->skip(std::chrono::days(3));
  {
    const BackgroundWork background(engine.pool, {.host_load = [] { return 0.0; }});
    wait_until("the old data is done", [&] { return engine.usage().weak < 290; });
    // The worker has had another turn, in which it could have taken the rest.
    for (std::uint64_t block = 0; block < 2; ++block) {
      engine.write("other", block, blocks(1 + block));
      engine.settle();
      wait_until("it has nothing left",
                 [&] { return engine.usage().pending + engine.usage().unsearched == 0; });
    }
  }
  EXPECT_EQ(engine.usage().weak, 150);
  EXPECT_SAME_BYTES(engine.read("old", 0, 140), prose(1, 140));
}

TEST(Deepening, UsesOnlySpareTime) {
  const auto days = [](double guests_wait, double host_load) {
    return post::make_budget({.guests_wait = guests_wait, .host_load = host_load, .deep_after_days = 7})
        .scope.deepens_after_days;
  };
  EXPECT_EQ(days(0.1, 0.5), 7);
  EXPECT_EQ(days(0.5, 0.5), std::nullopt);
  EXPECT_EQ(days(0.1, 0.9), std::nullopt);
}

}  // namespace
}  // namespace slade::test
