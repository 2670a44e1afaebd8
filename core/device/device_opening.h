#pragma once

#include <span>
#include <vector>

#include "core/device/device_set.h"

// Finding a pool's devices, and proving each by its label and its stamp to be what it should be. All of it
// blocks.
namespace slade {

class Metadata;
class PoolDirectory;
class Reactor;

// By place.
std::vector<format::DeviceRecord> read_device_records(const Metadata& metadata);

// Labels the devices of a new pool. If any of them holds data, it refuses and writes to none.
OpenedDevices create_devices(PoolDirectory& directory, const DeviceOptions& options, Reactor& reactor);

// Refuses, naming each device that is missing, swapped, foreign, cut short, of another moment than the
// metadata or, if it is opened for writing, another directory's. It then writes to none.
OpenedDevices open_devices(const PoolDirectory& directory, const DeviceOptions& options,
                           const std::vector<format::DeviceRecord>& recorded, Reactor& reactor);

// Raises a default capacity that has fallen below what is in use, which is given by place.
void cover_use(OpenedDevices& devices, std::span<const std::uint64_t> used_blocks);

// For a device that is missing or has been removed.
DeviceMember absent_member(const format::DeviceRecord& record, const PoolDirectory& directory);

// Nothing unless the device is one that is missing. Throws if it is that, and cannot be taken back.
std::optional<std::pair<DeviceId, DeviceMember>> prepare_return(const DeviceSet& devices,
                                                                const PoolDirectory& directory,
                                                                const std::filesystem::path& path,
                                                                DeviceOpener& opener, Reactor& reactor);

// Leaves a device blank, so that anything may take it.
void wipe(Device& device, Reactor& reactor);

// Checks and labels a device that is to be the next member. `vet` may still refuse it, by throwing.
DeviceMember prepare_addition(const DeviceSet& devices, const PoolDirectory& directory,
                              const DeviceSpec& spec, DeviceOpener& opener, Reactor& reactor,
                              const std::function<void(const DeviceMember&)>& vet);

// Makes them durable on the device, and takes them out of its record. Blocks.
void write_stranded_blocks(DeviceMember& member, Reactor& reactor);

}  // namespace slade
