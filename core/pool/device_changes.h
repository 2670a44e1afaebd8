#pragma once

#include "core/pool/store.h"

// Changes to the devices of a running pool. They block until they are durable.
namespace slade {

// The device must be blank. A missing file is created, if a size is given.
void add_device(Store& store, Reactor& reactor, const DeviceSpec& spec);
// Gives every device a new stamp, after which no earlier copy of the metadata or of a device fits the rest. A
// failure makes the pool read-only.
void renew_stamps(Store& store, Reactor& reactor);

// With no size, the device is taken to have been enlarged already, and all of it is used.
void grow_device(Store& store, const std::filesystem::path& path, std::optional<std::uint64_t> size_bytes);

}  // namespace slade
