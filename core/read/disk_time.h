#pragma once

#include <map>
#include <span>
#include <vector>

#include "core/base/units.h"

namespace slade {

// Time, counted in the blocks that one disk transfers meanwhile.
using DiskTicks = std::int64_t;

// Estimates how long a series of visits keeps each disk busy. A transfer that does not start where the
// disk's last one ended costs a seek, or the time to pass over the gap if that is less. Not thread-safe.
class DiskTime {
 public:
  explicit DiskTime(DiskTicks seek) : seek_(seek) {}

  // One visit, which takes each disk's places in ascending order. They may overlap, or be empty.
  void add(std::vector<Extent> places);
  // Adds the visits, and gives for each the time that would be saved if it alone were left out.
  std::vector<DiskTicks> add_each(std::vector<std::vector<Extent>> visits);
  // The next transfer on each disk costs a seek.
  void lose_heads();
  // With the heads where they are, and no time spent.
  [[nodiscard]] DiskTime from_here() const;

  // The disks work side by side, so this is how long a reader waits.
  [[nodiscard]] DiskTicks busiest() const;
  [[nodiscard]] DiskTicks total() const;

 private:
  static constexpr std::uint64_t unknown_head = UINT64_MAX;
  struct Disk {
    std::uint64_t head = unknown_head;
    DiskTicks busy = 0;
  };

  [[nodiscard]] DiskTicks approach(std::uint64_t head, std::uint64_t first) const;
  DiskTicks transfer(const Extent& place);

  DiskTicks seek_;
  std::map<DeviceId, Disk> disks_;
};

}  // namespace slade
