#pragma once

#include <array>
#include <cstdint>
#include <vector>

namespace slade::evaluation {

// A RAID-0 of the hard disks that SeekingDisks models, in virtual time. Each disk serves requests in the
// order in which they come, and the blocks of one request in the order of their addresses.
class DiskArray {
 public:
  static constexpr std::size_t disk_count = 4;
  // 512 KiB, which is mdadm's default.
  static constexpr std::uint64_t chunk_blocks = 128;

  // Transfers the blocks at these addresses, each once, from `start` on. Returns when the last is done.
  double transfer(double start, std::vector<std::uint64_t> blocks);

 private:
  struct Disk {
    // Nowhere, so that the first transfer seeks.
    std::uint64_t head = UINT64_MAX;
    double busy_until = 0;
  };

  std::array<Disk, disk_count> disks_;
};

}  // namespace slade::evaluation
