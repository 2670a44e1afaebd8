#include <gtest/gtest.h>

#include <algorithm>
#include <atomic>
#include <future>
#include <nlohmann/json.hpp>

#include "core/base/units.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"

namespace slade::test {
namespace {

class Snapshots : public testing::Test {
 protected:
  Snapshots() {
    Client(daemon.volume("a", "8G")).write(0, blocks(1, 1500));
    daemon.ctl({"volume", "snapshot", "a", "s"});
  }

  [[nodiscard]] std::string start_of(const std::string& name) const {
    return Client(daemon.uri(name)).read(0, 1500 * block_bytes);
  }

  // The offsets and lengths, in blocks, that nbdinfo shows as dirty.
  [[nodiscard]] std::vector<std::uint64_t> changes(const std::string& name, const std::string& base) const {
    std::vector<std::uint64_t> found;
    for (const nlohmann::json& extent : nlohmann::json::parse(
             run({"nbdinfo", "--json", "--map=qemu:dirty-bitmap:" + base, daemon.uri(name)}).out)) {
      if (extent["description"] != "dirty") continue;
      for (const char* key : {"offset", "length"})
        found.push_back(extent[key].get<std::uint64_t>() / block_bytes);
    }
    return found;
  }

  Daemon daemon{{"post.schedule=manual"}};
};

TEST_F(Snapshots, AndClonesStoreNothingAndGoTheirOwnWays) {
  daemon.ctl({"volume", "clone", "a@s", "b"});
  EXPECT_EQ(daemon.stat("stored_blocks"), 1500);
  EXPECT_EQ(daemon.stat("logical_blocks"), 3000);
  Client(daemon.uri("a")).write(0, blocks(7000), 1);
  Client(daemon.uri("b")).trim(0, 1400 * block_bytes, 1);
  EXPECT_EQ(errno_of([&] { Client(daemon.uri("a@s")).write(0, blocks(1)); }), EPERM);
  daemon.crash();
  daemon.start();
  EXPECT_SAME_BYTES(start_of("a@s"), blocks(1, 1500));
  EXPECT_SAME_BYTES(start_of("a"), blocks(7000) + blocks(2, 1499));
  EXPECT_SAME_BYTES(start_of("b"), std::string(1400 * block_bytes, '\0') + blocks(1401, 100));
  EXPECT_MENTIONS(daemon.ctl({"volume", "list"}), "a@s");
}

TEST_F(Snapshots, CanBeDeletedInAnyOrder) {
  for (Words order{"v", "v@s", "w"};;) {
    Client(daemon.volume("v")).write(0, blocks(5000, 1500));
    daemon.ctl({"volume", "snapshot", "v", "s"});
    daemon.ctl({"volume", "clone", "v@s", "w"});
    Client(daemon.uri("w")).write(8 * mib, blocks(9000));
    for (auto name = order.begin(); name != order.end(); ++name) {
      daemon.ctl({"volume", "delete", *name});
      daemon.ctl({"optimize"});
      for (auto rest = name + 1; rest != order.end(); ++rest)
        EXPECT_SAME_BYTES(start_of(*rest), blocks(5000, 1500));
    }
    EXPECT_EQ(daemon.stat("stored_blocks"), 1500);
    if (!std::next_permutation(order.begin(), order.end())) break;
  }
  daemon.stop();
  daemon.ctl({"check"});
}

TEST_F(Snapshots, RollBackContentsAndSizeButNotUnderAClient) {
  daemon.ctl({"volume", "resize", "a", "9G"});
  {
    Client client(daemon.uri("a"));
    const Client reader(daemon.uri("a@s"));
    client.write(0, blocks(7000, 10));
    EXPECT_MENTIONS(daemon.try_ctl({"volume", "rollback", "a@s"}).err, "in use by slade_tests");
    EXPECT_MENTIONS(daemon.try_ctl({"volume", "delete", "a@s"}).err, "in use by slade_tests");
    daemon.ctl({"volume", "snapshot", "a", "later"});
  }
  daemon.ctl({"volume", "rollback", "a@s"});
  EXPECT_EQ(Client(daemon.uri("a")).size(), 8 * gib);
  EXPECT_SAME_BYTES(start_of("a"), blocks(1, 1500));
  EXPECT_SAME_BYTES(start_of("a@later"), blocks(7000, 10) + blocks(11, 1490));
}

TEST_F(Snapshots, FollowARenameAndRefuseWhatMakesNoSense) {
  daemon.ctl({"volume", "rename", "a", "b"});
  daemon.ctl({"volume", "rename", "b@s", "t"});
  EXPECT_SAME_BYTES(start_of("b@t"), blocks(1, 1500));
  EXPECT_MENTIONS(daemon.try_ctl({"volume", "snapshot", "b", "t"}).err, "snapshot b@t already exists");
  EXPECT_MENTIONS(daemon.try_ctl({"volume", "snapshot", "b", "x@y"}).err, "not a valid snapshot name");
  EXPECT_MENTIONS(daemon.try_ctl({"volume", "resize", "b@t", "1G"}).err, "is a snapshot");
  EXPECT_MENTIONS(daemon.try_ctl({"volume", "clone", "b", "c"}).err, "VOLUME@SNAPSHOT");
  EXPECT_MENTIONS(daemon.ctl({"volume", "delete", "b"}), "snapshots of b remain");
  EXPECT_MENTIONS(daemon.try_ctl({"volume", "rollback", "b@t"}).err, "has been deleted");
}

TEST_F(Snapshots, UnderLoadHoldTheWritesUpToOneInstant) {
  // Write n goes to place n % places, each of which is in a map page of its own.
  constexpr std::uint64_t places = 5;
  Client writer(daemon.volume("busy"));
  std::atomic<std::uint64_t> answered = 0;
  std::atomic<bool> stops = false;
  std::future<void> load = std::async(std::launch::async, [&] {
    for (std::uint64_t n = 1; !stops; answered = n++) writer.write(n % places * 4 * mib, blocks(n));
  });
  wait_until("every place is written", [&] { return answered >= places; });
  std::vector<std::pair<std::uint64_t, std::uint64_t>> bounds;
  for (int i = 0; i < 5; ++i) {
    const std::uint64_t before = answered;
    EXPECT_EQ(daemon.try_ctl({"volume", "snapshot", "busy", std::to_string(i)}).status, 0);
    bounds.emplace_back(before, answered + 1);
  }
  stops = true;
  load.get();
  for (std::size_t i = 0; i < bounds.size(); ++i) {
    Client snapshot(daemon.uri("busy@" + std::to_string(i)));
    std::vector<std::string> held(places);
    for (std::uint64_t place = 0; place < places; ++place)
      held[place] = snapshot.read(place * 4 * mib, block_bytes);
    std::uint64_t in_a_row = 0;
    for (std::uint64_t n = bounds[i].first + 1 - places; n <= bounds[i].second && in_a_row < places; ++n) {
      in_a_row = held[n % places] == blocks(n) ? in_a_row + 1 : 0;
    }
    EXPECT_EQ(in_a_row, places) << "snapshot " << i;
  }
}

TEST_F(Snapshots, ShowTheirChangedBlocksWithoutReadingData) {
  Client client(daemon.uri("a"));
  client.write(3 * block_bytes, blocks(7000, 2));
  client.trim(1100 * block_bytes, 10 * block_bytes);
  client.write(6 * gib, blocks(8000));
  daemon.ctl({"volume", "snapshot", "a", "t"});
  client.write(20 * block_bytes, blocks(9000));
  const std::vector<std::uint64_t> between{3, 2, 1100, 10, 6 * gib / block_bytes, 1};
  EXPECT_EQ(changes("a@t", "s"), between);
  EXPECT_EQ(changes("a@s", "t"), between);
  EXPECT_EQ(changes("a", "t"), (std::vector<std::uint64_t>{20, 1}));
  EXPECT_EQ(changes("a@t", "t"), std::vector<std::uint64_t>());
  EXPECT_EQ(daemon.stat("read_cache_misses"), 0);
  EXPECT_MENTIONS(run({"nbdinfo", daemon.uri("a")}).out, "qemu:dirty-bitmap:t");
  EXPECT_NE(run({"nbdinfo", "--map=qemu:dirty-bitmap:none", daemon.uri("a")}).status, 0);
}

}  // namespace
}  // namespace slade::test
