#include "core/read/disk_time.h"

#include <algorithm>
#include <utility>

namespace slade {
namespace {

std::vector<Extent> in_disk_order(std::vector<Extent> places) {
  std::ranges::sort(places, {}, [](const Extent& each) { return std::pair(each.device, each.first); });
  std::vector<Extent> joined;
  for (const Extent& place : places) {
    if (place.blocks == 0) continue;
    if (joined.empty() || joined.back().device != place.device || joined.back().end() < place.first) {
      joined.push_back(place);
    } else {
      joined.back().blocks = std::max(joined.back().end(), place.end()) - joined.back().first;
    }
  }
  return joined;
}

}  // namespace

DiskTicks DiskTime::approach(std::uint64_t head, std::uint64_t first) const {
  return first < head ? seek_ : std::min(seek_, static_cast<DiskTicks>(first - head));
}

DiskTicks DiskTime::transfer(const Extent& place) {
  Disk& disk = disks_[place.device];
  const DiskTicks ticks = approach(disk.head, place.first) + static_cast<DiskTicks>(place.blocks);
  disk = {place.end(), disk.busy + ticks};
  return ticks;
}

void DiskTime::add(std::vector<Extent> places) {
  for (const Extent& place : in_disk_order(std::move(places))) transfer(place);
}

std::vector<DiskTicks> DiskTime::add_each(std::vector<std::vector<Extent>> visits) {
  struct Last {
    std::size_t visit;
    std::uint64_t head_before;
  };
  std::map<DeviceId, Last> last_on;
  std::vector<DiskTicks> savings(visits.size());
  for (std::size_t visit = 0; visit < visits.size(); ++visit) {
    for (const Extent& place : in_disk_order(std::move(visits[visit]))) {
      const std::uint64_t head = disks_[place.device].head;
      Last& last = last_on.try_emplace(place.device, Last{visit, head}).first->second;
      if (last.visit != visit) {
        // Without the last visit, the head would have come here from where it was before that one.
        savings[last.visit] += approach(head, place.first) - approach(last.head_before, place.first);
        last = {visit, head};
      }
      savings[visit] += transfer(place);
    }
  }
  return savings;
}

void DiskTime::lose_heads() {
  for (auto& [device, disk] : disks_) disk.head = unknown_head;
}

DiskTime DiskTime::from_here() const {
  DiskTime idle = *this;
  for (auto& [device, disk] : idle.disks_) disk.busy = 0;
  return idle;
}

DiskTicks DiskTime::busiest() const {
  DiskTicks most = 0;
  for (const auto& [device, disk] : disks_) most = std::max(most, disk.busy);
  return most;
}

DiskTicks DiskTime::total() const {
  DiskTicks sum = 0;
  for (const auto& [device, disk] : disks_) sum += disk.busy;
  return sum;
}

}  // namespace slade
