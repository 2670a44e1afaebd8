#include "core/store/device_changes.h"

#include "core/text.h"

namespace slade {
namespace {

void require_local(const Store& store) {
  if (store.remote)
    throw Error(ENOTSUP,
                "this pool is kept in Ceph: its size is the setting capacity, and its caches are the "
                "[[device]] entries");
}

// The record is durable before any block of the new space is handed out.
void install(Store& store, std::uint32_t place, const DeviceSet::Member& member) {
  store.journal.begin()->devices[place] = member.record;
  store.journal.commit_blocking();
  store.devices.set(place, member);
  store.headroom.watch(member.device->path());
  store.space.set_device(place, {member.record.blocks, member.capacity_blocks, 0, member.record.tier});
}

}  // namespace

void add_device(Store& store, Reactor& reactor, const DeviceSpec& spec) {
  require_local(store);
  const std::lock_guard lock(store.changing_devices);
  store.journal.require_writable();
  install(store, store.devices.count(),
          store.devices.prepare_addition(store.directory, spec, *store.opener, reactor));
}

void grow_device(Store& store, const std::filesystem::path& path, std::optional<std::uint64_t> size_bytes) {
  require_local(store);
  const std::lock_guard lock(store.changing_devices);
  store.journal.require_writable();
  std::vector<DeviceSet::Member> members = store.devices.members();
  for (std::uint32_t place = 0; place < members.size(); ++place) {
    DeviceSet::Member& member = members[place];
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
    return install(store, place, member);
  }
  throw Error(ENOENT, "{} is not a device of this pool", path.string());
}

}  // namespace slade
