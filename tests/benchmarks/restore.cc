// Restores synthetic volumes from a model of four hard disks in RAID-0. The real engine is compared with
// two readers of whole containers, which get the same memory: an LRU cache, and a plain assembly area.
// Given a number, it instead draws that many histories and machines at random. Either way it fails if dupe
// containers slow a restore by more than 5 %.

#include <absl/strings/numbers.h>
#include <fmt/format.h>

#include <algorithm>
#include <cstring>
#include <list>
#include <numeric>
#include <random>

#include "core/base/log.h"
#include "core/pool/pool.h"
#include "tests/benchmarks/seeking_disks.h"
#include "tests/support/basics.h"

namespace slade::test {
namespace {

constexpr std::uint64_t image_blocks = 256 * mib / block_bytes;
constexpr std::uint64_t request_blocks = 256;
constexpr double most_slowdown = 1.05;

struct History {
  const char* name;
  int generations;
  double changed_share;
  std::uint64_t run_blocks;
  bool is_written_in_order;
  // Each run shares a container with this many times as many blocks of other data.
  std::uint64_t dilution = 0;
  std::uint64_t seed = 1;
};

struct Machine {
  int disks = 4;
  std::uint64_t memory_bytes = 64 * mib;
};

class Restores {
 public:
  explicit Restores(const History& history, Machine machine = {}) : machine_(machine) {
    Pool pool(options(0));
    pool.catalog().create("image", image_blocks * block_bytes, "default");
    Volume& volume = *pool.catalog().find("image").volume;
    for (std::uint64_t first = 0; first < image_blocks; first += request_blocks)
      write(volume, first, request_blocks);
    std::vector<std::uint64_t> runs(image_blocks / history.run_blocks);
    std::iota(runs.begin(), runs.end(), 0);
    std::mt19937_64 random(history.seed);
    for (int generation = 1; generation < history.generations; ++generation) {
      pool.catalog().snapshot({"image"}, std::to_string(generation));
      std::shuffle(runs.begin(), runs.end(), random);
      const auto changed = std::span(runs).first(
          static_cast<std::size_t>(history.changed_share * static_cast<double>(runs.size())));
      if (history.is_written_in_order) std::sort(changed.begin(), changed.end());
      for (const std::uint64_t run : changed) {
        for (std::uint64_t i = 0; i <= history.dilution; ++i)
          write(volume, run * history.run_blocks, history.run_blocks);
      }
    }
    pool.background_parts().settler.settle_blocking();
    for (BlockRange rest{{}, BlockNumber{image_blocks}}; rest.count() > 0;) {
      Volume::Survey survey;
      volume.reactor().run(volume.survey(rest, survey));
      for (const BlockId id : survey.ids) recipe_.push_back(id.container());
      rest.first = survey.end;
    }
    for (const ContainerId id : std::set(recipe_.begin(), recipe_.end()))
      extents_[id] = pool.background_parts().containers.load(id)->record().extents;
    pool.close();
  }

  double container_lru() {
    disks_->take_seconds();
    std::list<ContainerId> cached;
    for (const ContainerId id : recipe_) {
      if (cached.remove(id) == 0) read_container(id);
      cached.push_front(id);
      if (cached.size() > machine_.memory_bytes / block_bytes / container_slots) cached.pop_back();
    }
    return disks_->take_seconds();
  }

  // It has one container's buffer beside the area.
  double assembly_area() {
    disks_->take_seconds();
    std::set<ContainerId> visited;
    for (std::size_t i = 0; i < recipe_.size(); ++i) {
      if (i % (machine_.memory_bytes / block_bytes - container_slots) == 0) visited.clear();
      if (visited.insert(recipe_[i]).second) read_container(recipe_[i]);
    }
    return disks_->take_seconds();
  }

  // With a cold cache. The time includes writing any copy containers.
  double engine(unsigned read_copy_percent) {
    Pool pool(options(read_copy_percent));
    disks_->take_seconds();
    Volume& volume = *pool.catalog().find("image").volume;
    const Buffer buffer = Buffer::from_heap(request_blocks);
    volume.reactor().run(read_all(volume, buffer));
    pool.close();
    return disks_->take_seconds();
  }

 private:
  PoolOptions options(unsigned read_copy_percent) {
    PoolOptions made{{scratch_ / "pool", MemoryBudget::divide(gib), {.opener = disks_}},
                     {"none", {}},
                     1,
                     read_copy_percent};
    made.storage.memory.read_cache = machine_.memory_bytes;
    for (int disk = 0; disk < machine_.disks; ++disk)
      made.storage.devices.specs.push_back({scratch_ / std::to_string(disk), 4 * gib, format::Medium::hdd});
    return made;
  }

  void write(Volume& volume, std::uint64_t first, std::uint64_t count) {
    const Buffer buffer = Buffer::from_heap(count);
    std::memset(buffer.bytes().data(), 1, buffer.bytes().size());
    volume.reactor().run(volume.write(first * block_bytes, count * block_bytes, buffer));
  }

  static Task<> read_all(Volume& volume, const Buffer& buffer) {
    for (std::uint64_t first = 0; first < image_blocks; first += request_blocks) {
      co_await volume.read(first * block_bytes, request_blocks * block_bytes, buffer.bytes());
    }
  }

  void read_container(ContainerId id) {
    for (const Extent& extent : extents_.at(id))
      disks_->transfer(raw(extent.device), extent.first * block_bytes, extent.blocks * block_bytes);
  }

  const Machine machine_;
  const ScratchDirectory scratch_;
  const std::shared_ptr<SeekingDisks> disks_ = std::make_shared<SeekingDisks>();
  std::vector<ContainerId> recipe_;
  std::map<ContainerId, std::vector<Extent>> extents_;
};

// These return the greatest ratio of a restore's time with dupe containers to that without.
double compare_readers() {
  fmt::print(
      "| Volume | Container LRU | Assembly area | DASM | With dupe containers: first | Second "
      "|\n|---|---|---|---|---|---|\n");
  double worst = 0;
  for (const History& history : {
           History{"Freshly written", 1, 0, 1, true},
           History{"20 generations, 5 % of blocks each, in order", 20, 0.05, 1, true},
           History{"20 generations, 5 % in 64 KiB runs, in random order", 20, 0.05, 16, false},
           History{"20 generations, 5 % of blocks each, in random order", 20, 0.05, 1, false},
           History{"5 % in 64 KiB runs, in containers that are 15/16 other data", 2, 0.05, 16, false, 15},
       }) {
    Restores restores(history);
    const std::array seconds{restores.container_lru(), restores.assembly_area(), restores.engine(0),
                             restores.engine(2), restores.engine(2)};
    fmt::print("| {} | {:.2f} s |\n", history.name, fmt::join(seconds, " s | "));
    worst = std::max({worst, seconds[3] / seconds[2], seconds[4] / seconds[2]});
  }
  return worst;
}

History draw_history(std::mt19937_64& random) {
  constexpr double most_images_written = 3;
  const auto one_of = [&](const auto& choices) { return choices.at(random() % choices.size()); };
  while (true) {
    const History history{"",
                          one_of(std::array{2, 3, 5, 10, 20, 40}),
                          one_of(std::array{0.002, 0.01, 0.02, 0.05, 0.1, 0.3}),
                          one_of(std::array{1U, 2U, 4U, 16U, 64U, 128U}),
                          one_of(std::array{false, false, true}),
                          one_of(std::array{0U, 0U, 3U, 7U, 15U, 31U}),
                          random()};
    if ((history.generations - 1) * history.changed_share * static_cast<double>(history.dilution + 1) <=
        most_images_written)
      return history;
  }
}

double try_random_cases(std::uint64_t first_seed, std::uint64_t count) {
  fmt::print(
      "| Seed | Generations | Changed | Run | In order | Dilution | Disks | MiB | Without | With: first "
      "| Second | Third |\n|---|---|---|---|---|---|---|---|---|---|---|---|\n");
  double worst = 0;
  for (std::uint64_t seed = first_seed; seed < first_seed + count; ++seed) {
    std::mt19937_64 random(seed);
    const History history = draw_history(random);
    const Machine machine{1 << random() % 4, 16 * mib << random() % 4};
    Restores restores(history, machine);
    const double without = restores.engine(0);
    const std::array ratios{restores.engine(2) / without, restores.engine(2) / without,
                            restores.engine(2) / without};
    fmt::print("| {} | {} | {} | {} | {} | {} | {} | {} | {:.2f} s | {:.3f} |\n", seed, history.generations,
               history.changed_share, history.run_blocks, history.is_written_in_order, history.dilution,
               machine.disks, machine.memory_bytes / mib, without, fmt::join(ratios, " | "));
    std::fflush(stdout);
    worst = std::max(worst, std::ranges::max(ratios));
  }
  return worst;
}

}  // namespace
}  // namespace slade::test

int main(int argc, char** argv) {
  slade::log::set_level(slade::log::Level::warning);
  const std::span arguments(argv + 1, argv + argc);
  std::array<std::uint64_t, 2> count_and_seed{0, 1};
  for (std::size_t i = 0; i < arguments.size(); ++i) {
    if (i < count_and_seed.size() && absl::SimpleAtoi(arguments[i], &count_and_seed.at(i))) continue;
    fmt::print(stderr, "usage: restore_benchmark [RANDOM_CASES [FIRST_SEED]]\n");
    return 2;
  }
  const auto [count, seed] = count_and_seed;
  const double worst =
      count > 0 ? slade::test::try_random_cases(seed, count) : slade::test::compare_readers();
  fmt::print("\nAt worst, a restore with dupe containers takes {:.3f} of the time without.\n", worst);
  return worst > slade::test::most_slowdown ? 1 : 0;
}
