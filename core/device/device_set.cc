#include "core/device/device_set.h"

#include <algorithm>

#include "core/base/error.h"
#include "core/io/overlay_device.h"

namespace slade {
namespace {

bool is_missing(const DeviceMember& member) {
  return member.record.state == format::DeviceState::missing;
}

std::vector<DeviceMember> with_stranded_blocks(std::vector<DeviceMember> members) {
  for (DeviceMember& member : members) {
    if (!member.record.stranded.empty())
      member.device = lay_blocks_over(member.device, member.record.stranded);
  }
  return members;
}

}  // namespace

DeviceSet::DeviceSet(OpenedDevices opened)
    : mismatches_(std::move(opened.mismatches)),
      caches_(std::move(opened.caches)),
      is_remote_(opened.is_remote),
      members_(with_stranded_blocks(std::move(opened.members))),
      lacks_a_device_(std::ranges::any_of(members_, is_missing)) {}

void DeviceSet::set(DeviceId place, DeviceMember member) {
  const WriteLock lock(mutex_);
  if (raw(place) == members_.size()) members_.emplace_back();
  DeviceMember& own = members_[raw(place)];
  if (own.device && own.device != member.device) replaced_.push_back(own.device);
  own = std::move(member);
  lacks_a_device_ = std::ranges::any_of(members_, is_missing);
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

format::DeviceState DeviceSet::state_of(DeviceId place) const {
  const ReadLock lock(mutex_);
  return raw(place) < members_.size() ? members_[raw(place)].record.state : format::DeviceState::online;
}

std::vector<std::filesystem::path> DeviceSet::paths() const {
  const ReadLock lock(mutex_);
  std::vector<std::filesystem::path> found;
  for (const DeviceMember& member : members_) {
    if (member.record.state == format::DeviceState::online) found.emplace_back(member.device->path());
  }
  return found;
}

bool DeviceSet::has_fast_tier() const {
  const ReadLock lock(mutex_);
  return std::any_of(members_.begin(), members_.end(), [](const DeviceMember& member) {
    return member.record.tier == format::Tier::fast && member.record.is_present();
  });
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
  for (const DeviceMember& member : members_)
    total += member.record.state == format::DeviceState::online ? member.capacity_blocks : 0;
  return total;
}

format::Medium DeviceSet::medium() const {
  const ReadLock lock(mutex_);
  const auto is_hdd = [](const DeviceMember& member) {
    return member.record.tier == format::Tier::capacity && member.record.medium == format::Medium::hdd &&
           member.record.is_present();
  };
  return std::any_of(members_.begin(), members_.end(), is_hdd) ? format::Medium::hdd : format::Medium::ssd;
}

}  // namespace slade
