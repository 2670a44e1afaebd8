#include "core/pool/device_changer.h"

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/device/device_opening.h"
#include "core/device/stamps.h"
#include "core/io/file_identity.h"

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
  std::erase_if(members, [](const auto& each) { return each.second.record.state != State::online; });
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
  parts_.headroom.watch(parts_.devices.paths());
  parts_.allocator.set_device(place, {member.record.blocks, member.capacity_blocks, 0, member.record.tier});
}

std::optional<DeviceId> DeviceChanger::find(const std::filesystem::path& path) const {
  const std::vector<DeviceMember> members = parts_.devices.members();
  // One that is on its way out comes before its successor at the same path.
  const auto rank = [&](DeviceId place) {
    const State state = members[raw(place)].record.state;
    return state == State::removed ? 0 : (state == State::online ? 1 : 2);
  };
  std::optional<DeviceId> found;
  for (const DeviceId place : IdRange<DeviceId>(members.size())) {
    if (is_same_path(members[raw(place)].device->path(), path) && (!found || rank(place) >= rank(*found)))
      found = place;
  }
  return found;
}

DeviceId DeviceChanger::place_of(const std::filesystem::path& path) const {
  if (const std::optional<DeviceId> found = find(path)) return *found;
  throw Error(ENOENT, "{} is not a device of this pool", path.string());
}

void DeviceChanger::commit_states(const Members& members) {
  const std::uint32_t known = parts_.devices.count();
  commit_records(members);
  for (const auto& [place, member] : members) {
    if (raw(place) < known && member.record.state != State::online)
      parts_.allocator.set_state(place, member.record.state);
  }
  // A device is stamped before it is written to.
  stamp_devices();
  parts_.headroom.watch(parts_.devices.paths());
  for (const auto& [place, member] : members) {
    raw(place) < known ? parts_.allocator.set_state(place, member.record.state) : offer_space(place, member);
  }
}

void DeviceChanger::add(const DeviceSpec& spec) {
  require_local();
  const Lock lock(changing_);
  parts_.failure.require_writable();
  std::optional<std::pair<DeviceId, DeviceMember>> joining;
  if (const std::optional<DeviceId> known = find(spec.path);
      known && parts_.devices.state_of(*known) == State::leaving) {
    joining.emplace(*known, parts_.devices.members()[raw(*known)]);
  } else {
    joining = prepare_return(parts_.devices, parts_.directory, spec.path, *parts_.opener, parts_.reactor);
  }
  if (!joining) {
    joining.emplace(DeviceId{parts_.devices.count()},
                    prepare_addition(parts_.devices, parts_.directory, spec, *parts_.opener, parts_.reactor,
                                     [](const DeviceMember& /*member*/) {}));
  }
  write_stranded_blocks(joining->second, parts_.reactor);
  joining->second.record.state = State::online;
  commit_states({*joining});
}

// A sparse file has only the room that its file system has, to which a leaving file there gives its own.
void DeviceChanger::require_room_without(DeviceId place, const DeviceMember* successor,
                                         std::uint64_t disposable_blocks) const {
  std::vector<DeviceMember> members = parts_.devices.members();
  const std::size_t known = members.size();
  if (successor != nullptr) members.push_back(*successor);
  struct FileSystem {
    std::uint64_t available = 0;
    std::uint64_t offered = 0;
    std::uint64_t given_back = 0;
  };
  std::map<std::uint64_t, FileSystem> file_systems;
  std::uint64_t room = 0;
  std::uint64_t needed = 0;
  bool has_capacity_tier = false;
  for (const DeviceId each : IdRange<DeviceId>(members.size())) {
    const DeviceMember& member = members[raw(each)];
    if (!member.record.is_present()) continue;
    const std::uint64_t used = raw(each) < known ? parts_.allocator.used_blocks(each) : 0;
    const std::optional<std::uint64_t> source = parts_.space->source_of(member.device->path());
    if (each == place || member.record.state == State::leaving) {
      needed += used;
      if (source) file_systems[*source].given_back += used;
      continue;
    }
    has_capacity_tier = has_capacity_tier || member.record.tier == format::Tier::capacity;
    (source ? file_systems[*source].offered : room) +=
        member.capacity_blocks - std::min(member.capacity_blocks, used);
    if (source)
      file_systems[*source].available =
          Headroom::room_above_floor(parts_.space->under(member.device->path())) / block_bytes;
  }
  for (const auto& [source, each] : file_systems)
    room += std::min(each.offered, each.available + each.given_back);
  room += disposable_blocks;
  const std::string& path = members[raw(place)].device->path();
  if (!has_capacity_tier)
    throw Error(ENOSPC,
                "cannot remove device {}: it is the last of the capacity tier; use \"device replace\"", path);
  // A move writes a whole container before it frees one.
  if (needed == 0 || room >= needed + std::min<std::uint64_t>(needed, container_slots)) return;
  throw Error(
      ENOSPC,
      "cannot remove device {}: {} must move, and the other devices have room for {}; free some space and "
      "run optimize, or add or grow a device",
      path, format_size(needed * block_bytes),
      format_size((room - std::min<std::uint64_t>(room, container_slots)) * block_bytes));
}

DeviceChanger::Members DeviceChanger::departure_of(DeviceId place) const {
  DeviceMember member = parts_.devices.members()[raw(place)];
  member.record.state = std::max(member.record.state, State::leaving);
  return {{place, member}};
}

DeviceId DeviceChanger::begin_removal(const std::filesystem::path& path, std::uint64_t disposable_blocks) {
  require_local();
  const Lock lock(changing_);
  parts_.failure.require_writable();
  const DeviceId place = place_of(path);
  if (parts_.devices.state_of(place) != State::online) return place;
  require_room_without(place, nullptr, disposable_blocks);
  commit_states(departure_of(place));
  return place;
}

DeviceId DeviceChanger::begin_replacement(const std::filesystem::path& path, DeviceSpec successor,
                                          std::uint64_t disposable_blocks) {
  require_local();
  const Lock lock(changing_);
  parts_.failure.require_writable();
  const DeviceId place = place_of(path);
  const format::DeviceRecord old = parts_.devices.members()[raw(place)].record;
  const std::vector<std::filesystem::path> online = parts_.devices.paths();
  if (std::ranges::any_of(online, [&](const auto& each) { return is_same_path(each, successor.path); })) {
    if (old.state != State::online) return place;
    throw Error(EEXIST, "device {} is already in the pool", successor.path.string());
  }
  successor.tier = old.tier;
  successor.medium = old.medium;
  std::error_code ignored;
  const bool is_new_file = !std::filesystem::exists(successor.path, ignored);
  // A mistyped name must not become a file in the memory behind /dev.
  if (is_new_file && !successor.size_bytes && !successor.path.native().starts_with("/dev/"))
    successor.size_bytes = old.blocks * block_bytes;
  Members changed = departure_of(place);
  try {
    changed[DeviceId{parts_.devices.count()}] =
        prepare_addition(parts_.devices, parts_.directory, successor, *parts_.opener, parts_.reactor,
                         [&](const DeviceMember& member) {
                           if (old.state == State::online)
                             require_room_without(place, &member, disposable_blocks);
                         });
  } catch (const Error& error) {
    if (is_new_file && error.is(Cause::no_space)) std::filesystem::remove(successor.path, ignored);
    throw;
  }
  commit_states(changed);
  return place;
}

bool DeviceChanger::finish_removal(DeviceId place) {
  const Lock lock(changing_);
  const DeviceMember member = parts_.devices.members()[raw(place)];
  if (member.record.state == State::removed) return true;
  if (member.record.state == State::online || parts_.allocator.used_blocks(place) > 0) return false;
  // So that a file is small, even if a crash keeps it from being wiped.
  member.device->discard(format::label_blocks * block_bytes, member.capacity_blocks * block_bytes);
  DeviceMember gone = absent_member(member.record, parts_.directory);
  gone.record.state = State::removed;
  gone.record.stranded.clear();
  commit_states({{place, gone}});
  if (member.record.is_present()) {
    try {
      wipe(*member.device, parts_.reactor);
    } catch (const Error& error) {
      log::warning("the label stays on a device that has left the pool: {}", error.what());
    }
    member.device->release();
    std::error_code ignored;
    if (member.record.path == PoolDirectory::built_in_store)
      std::filesystem::remove(member.device->path(), ignored);
  }
  log::info("device {} has left the pool", member.device->path());
  return true;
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
    if (member.record.state != State::online || !is_same_path(member.device->path(), path)) continue;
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
  throw Error(EINVAL, "device {} is not online", members[raw(place_of(path))].device->path());
}

}  // namespace slade
