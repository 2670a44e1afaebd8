#include "core/pool/device_changes.h"

#include "core/base/text.h"
#include "core/device/stamps.h"

namespace slade {
namespace {

void require_local(const Store& store) {
  if (store.remote)
    throw Error(ENOTSUP,
                "this pool is kept in Ceph: its size is the setting capacity, and its caches are the "
                "[[device]] entries");
}

void commit_records(Store& store, const std::map<DeviceId, DeviceSet::Member>& members) {
  store.journal.require_writable();
  {
    const Journal::Entry entry = store.journal.begin();
    for (const auto& [place, member] : members) entry->devices[place] = member.record;
  }
  store.journal.commit_blocking();
  for (const auto& [place, member] : members) store.devices.set(place, member);
}

// The metadata first allows the new stamp beside the old, so a crash at any point leaves devices that fit it.
// The caller holds `changing_devices`.
void stamp_devices(Store& store, Reactor& reactor) {
  std::map<DeviceId, DeviceSet::Member> members;
  for (const DeviceSet::Member& member : store.devices.members())
    members.emplace(static_cast<DeviceId>(members.size()), member);
  // A stamp that an earlier run began may not be durable, and is written again before a new one.
  for (bool is_new = false; !is_new;) {
    is_new = true;
    for (auto& [place, member] : members) {
      is_new = is_new && member.record.next_stamp == 0;
      if (member.record.next_stamp == 0) member.record.next_stamp = stamp_after(member.record.stamp);
    }
    commit_records(store, members);
    for (auto& [place, member] : members) {
      try {
        write_stamp(*member.device, member.record, store.directory, reactor);
      } catch (const Error& error) {
        store.journal.fail(error.what());
        throw;
      }
      member.record.stamp = std::exchange(member.record.next_stamp, 0);
    }
  }
  commit_records(store, members);
}

// The record must be durable before any block of the new space is handed out.
void offer_space(Store& store, DeviceId place, const DeviceSet::Member& member) {
  store.headroom.watch(member.device->path());
  store.space.set_device(place, {member.record.blocks, member.capacity_blocks, 0, member.record.tier});
}

}  // namespace

void add_device(Store& store, Reactor& reactor, const DeviceSpec& spec) {
  require_local(store);
  const Lock lock(store.changing_devices);
  store.journal.require_writable();
  const DeviceId place{store.devices.count()};
  const DeviceSet::Member member =
      store.devices.prepare_addition(store.directory, spec, *store.opener, reactor);
  commit_records(store, {{place, member}});
  stamp_devices(store, reactor);
  offer_space(store, place, member);
}

void renew_stamps(Store& store, Reactor& reactor) {
  // Ceph has its own means of knowing the owner.
  if (store.remote) return;
  const Lock lock(store.changing_devices);
  stamp_devices(store, reactor);
}

void grow_device(Store& store, const std::filesystem::path& path, std::optional<std::uint64_t> size_bytes) {
  require_local(store);
  const Lock lock(store.changing_devices);
  store.journal.require_writable();
  std::vector<DeviceSet::Member> members = store.devices.members();
  for (const DeviceId place : IdRange<DeviceId>(members.size())) {
    DeviceSet::Member& member = members[raw(place)];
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
      store.journal.fail(error.what());
      throw;
    }
    member.record.blocks = std::max(member.record.blocks, blocks);
    member.record.online_blocks = blocks;
    member.capacity_blocks = blocks - format::label_blocks;
    commit_records(store, {{place, member}});
    return offer_space(store, place, member);
  }
  throw Error(ENOENT, "{} is not a device of this pool", path.string());
}

}  // namespace slade
