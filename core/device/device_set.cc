#include "core/device/device_set.h"

#include <algorithm>

#include "core/base/error.h"

namespace slade {

DeviceSet::DeviceSet(OpenedDevices opened)
    : mismatches_(std::move(opened.mismatches)),
      caches_(std::move(opened.caches)),
      is_remote_(opened.is_remote),
      members_(std::move(opened.members)) {}

void DeviceSet::set(DeviceId place, DeviceMember member) {
  const WriteLock lock(mutex_);
  if (raw(place) == members_.size()) members_.emplace_back();
  members_[raw(place)] = std::move(member);
}

std::vector<DeviceMember> DeviceSet::members() const {
  const ReadLock lock(mutex_);
  return members_;
}

std::uint32_t DeviceSet::count() const {
  const ReadLock lock(mutex_);
  return static_cast<std::uint32_t>(members_.size());
}

format::Tier DeviceSet::tier_of(DeviceId place) const {
  const ReadLock lock(mutex_);
  return members_.at(raw(place)).record.tier;
}

bool DeviceSet::has_fast_tier() const {
  const ReadLock lock(mutex_);
  return std::any_of(members_.begin(), members_.end(),
                     [](const DeviceMember& member) { return member.record.tier == format::Tier::fast; });
}

Device& DeviceSet::at(DeviceId place) const {
  if (const std::uint32_t cache = raw(place) - raw(first_cache_place); cache < caches_.size())
    return *caches_[cache].device;
  const ReadLock lock(mutex_);
  if (raw(place) >= members_.size())
    throw Error(Cause::damage, "the metadata names device {}, which is unknown", raw(place));
  return *members_[raw(place)].device;
}

std::uint64_t DeviceSet::capacity_blocks() const {
  const ReadLock lock(mutex_);
  std::uint64_t total = 0;
  for (const DeviceMember& member : members_) total += member.capacity_blocks;
  return total;
}

format::Medium DeviceSet::medium() const {
  const ReadLock lock(mutex_);
  const auto is_hdd = [](const DeviceMember& member) {
    return member.record.tier == format::Tier::capacity && member.record.medium == format::Medium::hdd;
  };
  return std::any_of(members_.begin(), members_.end(), is_hdd) ? format::Medium::hdd : format::Medium::ssd;
}

}  // namespace slade
