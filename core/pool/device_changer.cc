#include "core/pool/device_changer.h"

#include "core/base/text.h"
#include "core/device/device_opening.h"
#include "core/device/stamps.h"

namespace slade {

void DeviceChanger::require_local() const {
  if (parts_.devices.is_remote())
    throw Error(ENOTSUP,
                "this pool is kept in Ceph: its size is the setting capacity, and its caches are the "
                "[[device]] entries");
}

void DeviceChanger::commit_records(const std::map<DeviceId, DeviceMember>& members) {
  parts_.failure.require_writable();
  {
    const Journal::Entry entry = parts_.journal.begin();
    for (const auto& [place, member] : members) entry->set_device(place, member.record);
  }
  parts_.journal.commit_blocking();
  for (const auto& [place, member] : members) parts_.devices.set(place, member);
}

// The metadata first allows the new stamp beside the old, so a crash at any point leaves devices that fit it.
void DeviceChanger::stamp_devices() {
  std::map<DeviceId, DeviceMember> members;
  for (const DeviceMember& member : parts_.devices.members())
    members.emplace(static_cast<DeviceId>(members.size()), member);
  // A stamp that an earlier run began may not be durable, and is written again before a new one.
  for (bool is_new = false; !is_new;) {
    is_new = true;
    for (auto& [place, member] : members) {
      is_new = is_new && member.record.next_stamp == 0;
      if (member.record.next_stamp == 0) member.record.next_stamp = stamp_after(member.record.stamp);
    }
    commit_records(members);
    for (auto& [place, member] : members) {
      try {
        write_stamp(*member.device, member.record, parts_.directory, parts_.reactor);
      } catch (const Error& error) {
        parts_.failure.fail(error.what());
        throw;
      }
      member.record.stamp = std::exchange(member.record.next_stamp, 0);
    }
  }
  commit_records(members);
}

// The record must be durable before any block of the new space is handed out.
void DeviceChanger::offer_space(DeviceId place, const DeviceMember& member) {
  parts_.headroom.watch(member.device->path());
  parts_.allocator.set_device(place, {member.record.blocks, member.capacity_blocks, 0, member.record.tier});
}

void DeviceChanger::add(const DeviceSpec& spec) {
  require_local();
  const Lock lock(changing_);
  parts_.failure.require_writable();
  const DeviceId place{parts_.devices.count()};
  const DeviceMember member =
      prepare_addition(parts_.devices, parts_.directory, spec, *parts_.opener, parts_.reactor);
  commit_records({{place, member}});
  stamp_devices();
  offer_space(place, member);
}

void DeviceChanger::renew_stamps() {
  // Ceph has its own means of knowing the owner.
  if (parts_.devices.is_remote()) return;
  const Lock lock(changing_);
  stamp_devices();
}

void DeviceChanger::grow(const std::filesystem::path& path, std::optional<std::uint64_t> size_bytes) {
  require_local();
  const Lock lock(changing_);
  parts_.failure.require_writable();
  std::vector<DeviceMember> members = parts_.devices.members();
  for (const DeviceId place : IdRange<DeviceId>(members.size())) {
    DeviceMember& member = members[raw(place)];
    std::error_code ignored;
    if (member.device->path() != path && !std::filesystem::equivalent(member.device->path(), path, ignored))
      continue;
    const std::uint64_t blocks = size_bytes.value_or(member.device->size_bytes()) / block_bytes;
    const std::uint64_t present = member.capacity_blocks + format::label_blocks;
    if (blocks <= present) {
      throw Error(EINVAL, "device {} already has {}; give a larger size, or enlarge it first", path.string(),
                  format_size(present * block_bytes));
    }
    member.device->extend(blocks * block_bytes);
    try {
      member.device->sync();
    } catch (const Error& error) {
      parts_.failure.fail(error.what());
      throw;
    }
    member.record.blocks = std::max(member.record.blocks, blocks);
    member.record.online_blocks = blocks;
    member.capacity_blocks = blocks - format::label_blocks;
    commit_records({{place, member}});
    return offer_space(place, member);
  }
  throw Error(ENOENT, "{} is not a device of this pool", path.string());
}

}  // namespace slade
