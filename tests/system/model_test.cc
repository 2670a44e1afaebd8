// Random work on several volumes that share blocks, compared with plain byte arrays.

#include <gtest/gtest.h>

#include <future>
#include <random>
#include <set>

#include "core/base/error.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"

namespace slade::test {
namespace {

// The modelled bytes straddle the 4 GiB mark, where both leaves and inner pages of the map meet.
constexpr std::uint64_t window_start = 4 * gib - 5 * mib;
constexpr std::size_t window_bytes = 10 * mib + 512;
constexpr std::uint64_t shared_contents = 3000;

class ModelledVolume {
 public:
  ModelledVolume(std::string name, std::uint64_t seed) : name_(std::move(name)), random_(seed) {}

  void create(const Daemon& daemon) {
    daemon.volume(name_, std::to_string(window_start + window_bytes));
    model_.assign(window_bytes, '\0');
  }
  void destroy(const Daemon& daemon) const { daemon.ctl({"volume", "delete", name_}); }

  [[nodiscard]] ModelledVolume snapshot(const Daemon& daemon, const std::string& name) const {
    daemon.ctl({"volume", "snapshot", name_, name});
    ModelledVolume taken = *this;
    taken.name_ += "@" + name;
    return taken;
  }

  // By a rollback if the snapshot is its own, and otherwise by a clone.
  void become(const Daemon& daemon, const ModelledVolume& snapshot) {
    if (snapshot.name_.starts_with(name_ + "@")) {
      daemon.ctl({"volume", "rollback", snapshot.name_});
    } else {
      destroy(daemon);
      daemon.ctl({"volume", "clone", snapshot.name_, name_});
    }
    model_ = snapshot.model_;
  }

  void work(const Daemon& daemon) {
    std::array clients{Client(daemon.uri(name_)), Client(daemon.uri(name_), Client::Replies::simple)};
    for (int step = 0; step < 150; ++step) do_something(clients.at(below(2)));
    clients[0].flush();
  }

  void verify(const Daemon& daemon) const {
    Client client(daemon.uri(name_));
    for (std::size_t at = 0; at < window_bytes; at += 256 * kib) {
      const std::string expected = model_.substr(at, 256 * kib);
      require(client.read(window_start + at, expected.size()) == expected, "the contents");
    }
    std::size_t at = 0;
    for (const Client::Run& run : client.status(window_start, window_bytes)) {
      for (const std::size_t end = at + run.length; at < end; at += block_bytes) {
        require(run.is_hole == (block_at(at) == blocks(0)), "the block status");
      }
    }
    require(at >= window_bytes, "the length of the block status");
  }

  void count_blocks(std::set<std::string>& distinct, std::uint64_t& mapped) const {
    for (std::size_t at = 0; at < window_bytes; at += block_bytes) {
      if (block_at(at) == blocks(0)) continue;
      distinct.insert(block_at(at));
      ++mapped;
    }
  }

 private:
  std::size_t below(std::size_t bound) { return random_() % bound; }

  [[nodiscard]] std::string block_at(std::size_t at) const {
    std::string block = model_.substr(at, block_bytes);
    block.resize(block_bytes);
    return block;
  }

  void require(bool holds, const char* what) const {
    if (!holds) throw Error(EIO, "{} of volume {} differ from the model", what, name_);
  }

  void do_something(Client& client) {
    const std::size_t alignment = std::array<std::size_t, 5>{1, 512, 4096, 4096, 4096}.at(below(5));
    const std::size_t at = below(window_bytes) / alignment * alignment;
    const std::size_t longest = std::array{16 * kib, 16 * kib, 256 * kib, 5 * mib}.at(below(4));
    const std::size_t length = std::min((1 + below(longest / alignment)) * alignment, window_bytes - at);
    const std::size_t choice = below(20);
    if (choice < 11) {
      const std::uint64_t first = choice < 8 ? below(shared_contents) : random_() / 2;
      const std::string data =
          blocks(first, blocks_covering(length) + 1).substr(choice % 4 == 3 ? below(block_bytes) : 0, length);
      client.write(window_start + at, data, below(20) == 0 ? 1 : 0);
      model_.replace(at, length, data);
    } else if (choice < 14) {
      choice == 11 ? client.trim(window_start + at, length) : client.zero(window_start + at, length);
      model_.replace(at, length, length, '\0');
    } else if (choice == 14) {
      client.flush();
    } else {
      require(client.read(window_start + at, length) == model_.substr(at, length), "some bytes");
    }
  }

  std::string name_;
  std::mt19937_64 random_;
  std::string model_;
};

struct Scenario {
  std::uint64_t seed;
  Words settings;
};

void PrintTo(const Scenario& scenario, std::ostream* out) {
  *out << "seed_" << scenario.seed;
}

class Model : public testing::TestWithParam<Scenario> {};

INSTANTIATE_TEST_SUITE_P(Seeds, Model,
                         testing::Values(Scenario{1, {}},
                                         Scenario{2, {"post.schedule=always", "inline.policy=none"}},
                                         Scenario{3,
                                                  {"post.schedule=always", "memory=64M", "inline.cache=64K",
                                                   "threads=3", "read.dupe_percent=2"}}));

TEST_P(Model, VolumesThatShareBlocksMatchIt) {
  Daemon daemon(GetParam().settings);
  std::mt19937_64 random(GetParam().seed);
  std::vector<ModelledVolume> volumes;
  for (const char* name : {"a", "b", "c"}) volumes.emplace_back(name, random()).create(daemon);

  std::vector<ModelledVolume> snapshots;

  for (int round = 0; round < 6; ++round) {
    std::vector<std::future<void>> workers;
    workers.reserve(volumes.size());
    for (ModelledVolume& volume : volumes)
      workers.push_back(std::async(std::launch::async, [&] { volume.work(daemon); }));
    for (int i = 0; i < round % 3 * 4; ++i) daemon.ctl({"optimize"});
    for (std::future<void>& worker : workers) worker.get();
    snapshots.push_back(volumes[random() % volumes.size()].snapshot(daemon, std::to_string(round)));
    volumes[random() % volumes.size()].become(daemon, snapshots[random() % snapshots.size()]);
    if (round % 2 == 1) {
      const auto doomed = snapshots.begin() + static_cast<std::ptrdiff_t>(random() % snapshots.size());
      doomed->destroy(daemon);
      snapshots.erase(doomed);
      ModelledVolume& victim = volumes[random() % volumes.size()];
      victim.destroy(daemon);
      victim.create(daemon);
    }
    random() % 2 == 0 ? daemon.stop() : daemon.crash();
    daemon.start();
    for (const ModelledVolume& volume : volumes) volume.verify(daemon);
    for (const ModelledVolume& snapshot : snapshots) snapshot.verify(daemon);
  }

  daemon.ctl({"optimize"});
  std::set<std::string> distinct;
  std::uint64_t mapped = 0;
  for (const ModelledVolume& volume : volumes) {
    volume.verify(daemon);
    volume.count_blocks(distinct, mapped);
  }
  EXPECT_EQ(daemon.stat("logical_blocks"), mapped);
  for (const ModelledVolume& snapshot : snapshots) snapshot.count_blocks(distinct, mapped);
  EXPECT_EQ(daemon.stat("stored_blocks"), distinct.size());
  EXPECT_GT(daemon.stat("delta_blocks"), 0) << "unaligned writes have moved shared contents";
  daemon.stop();
  daemon.ctl({"check"});
  daemon.start();
  for (const ModelledVolume& snapshot : snapshots) snapshot.destroy(daemon);
  for (const ModelledVolume& volume : volumes) volume.destroy(daemon);
  daemon.ctl({"optimize"});
  EXPECT_EQ(daemon.stat("used_bytes"), 0);
}

}  // namespace
}  // namespace slade::test
