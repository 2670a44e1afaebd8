// Restores synthetic volumes from a model of four hard disks in RAID-0. The real engine is compared with
// two readers of whole containers, which get the same memory: an LRU cache, and a plain assembly area.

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
constexpr std::uint64_t restore_memory_bytes = 64 * mib;
constexpr std::uint64_t request_blocks = 256;

struct History {
  const char* name;
  int generations;
  double changed_share;
  std::uint64_t run_blocks;
  bool is_written_in_order;
  // Each run shares a container with this many times as many blocks of other data.
  std::uint64_t dilution = 0;
};

class Restores {
 public:
  explicit Restores(const History& history) {
    Pool pool(options(0));
    pool.catalog().create("image", image_blocks * block_bytes, "default");
    Volume& volume = *pool.catalog().find("image").volume;
    for (std::uint64_t first = 0; first < image_blocks; first += request_blocks)
      write(volume, first, request_blocks);
    std::vector<std::uint64_t> runs(image_blocks / history.run_blocks);
    std::iota(runs.begin(), runs.end(), 0);
    std::mt19937_64 random(1);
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
      if (cached.size() > restore_memory_bytes / block_bytes / container_slots) cached.pop_back();
    }
    return disks_->take_seconds();
  }

  // It has one container's buffer beside the area.
  double assembly_area() {
    disks_->take_seconds();
    std::set<ContainerId> visited;
    for (std::size_t i = 0; i < recipe_.size(); ++i) {
      if (i % (restore_memory_bytes / block_bytes - container_slots) == 0) visited.clear();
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
    // The buffer of copies comes out of the same memory.
    made.storage.memory.read_cache =
        restore_memory_bytes - (read_copy_percent > 0 ? container_slots * block_bytes : 0);
    for (const char* name : {"0", "1", "2", "3"})
      made.storage.devices.specs.push_back({scratch_ / name, 4 * gib, format::Medium::hdd});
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

  const ScratchDirectory scratch_;
  const std::shared_ptr<SeekingDisks> disks_ = std::make_shared<SeekingDisks>();
  std::vector<ContainerId> recipe_;
  std::map<ContainerId, std::vector<Extent>> extents_;
};

}  // namespace
}  // namespace slade::test

int main() {
  using slade::test::History;
  slade::log::set_level(slade::log::Level::warning);
  fmt::print(
      "| Volume | Container LRU | Assembly area | DASM | With dupe containers: first | Second "
      "|\n|---|---|---|---|---|---|\n");
  for (const History& history : {
           History{"Freshly written", 1, 0, 1, true},
           History{"20 generations, 5 % of blocks each, in order", 20, 0.05, 1, true},
           History{"20 generations, 5 % in 64 KiB runs, in random order", 20, 0.05, 16, false},
           History{"20 generations, 5 % of blocks each, in random order", 20, 0.05, 1, false},
           History{"5 % in 64 KiB runs, in containers that are 15/16 other data", 2, 0.05, 16, false, 15},
       }) {
    slade::test::Restores restores(history);
    const std::array seconds{restores.container_lru(), restores.assembly_area(), restores.engine(0),
                             restores.engine(2), restores.engine(2)};
    fmt::print("| {} | {:.2f} s |\n", history.name, fmt::join(seconds, " s | "));
  }
}
