#pragma once

#include <span>
#include <vector>

#include "core/base/extents.h"
#include "core/io/task.h"

namespace slade {

class DeviceSet;

// `bytes` is aligned, and as long as the extents. Each device's part goes as one transfer where it is
// contiguous there, striped or not.
Task<> read_extents(const DeviceSet& devices, std::span<const Extent> extents, std::span<std::byte> bytes);

Task<> write_extents(const DeviceSet& devices, std::span<const Extent> extents, std::span<std::byte> bytes);

}  // namespace slade
