#include "tests/benchmarks/evaluation/disk_array.h"

#include <algorithm>

#include "core/base/units.h"
#include "tests/benchmarks/seeking_disks.h"

namespace slade::evaluation {

double DiskArray::transfer(double start, std::vector<std::uint64_t> blocks) {
  std::ranges::sort(blocks);
  blocks.erase(std::unique(blocks.begin(), blocks.end()), blocks.end());
  double end = start;
  for (const std::uint64_t block : blocks) {
    const std::uint64_t chunk = block / chunk_blocks;
    const std::uint64_t offset = (chunk / disk_count * chunk_blocks + block % chunk_blocks) * block_bytes;
    Disk& disk = disks_[chunk % disk_count];
    disk.busy_until =
        std::max(disk.busy_until, start) + test::SeekingDisks::seconds_for(disk.head, offset, block_bytes);
    disk.head = offset + block_bytes;
    end = std::max(end, disk.busy_until);
  }
  return end;
}

}  // namespace slade::evaluation
