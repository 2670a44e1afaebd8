#pragma once

#include <span>
#include <vector>

#include "core/base/units.h"
#include "core/io/task.h"

// Lists of extents, taken as one run of blocks laid end to end.
namespace slade {

class DeviceSet;

// Lengthens the last extent if `next` follows it.
void append_joined(std::vector<Extent>& extents, Extent next);
std::uint64_t count_blocks(std::span<const Extent> extents);
// The blocks from `first` up to `end`.
std::vector<Extent> slice(std::span<const Extent> extents, std::uint64_t first, std::uint64_t end);

// `bytes` is aligned, and as long as the extents. Each device's part goes as one transfer where it is
// contiguous there, striped or not.
Task<> read_extents(const DeviceSet& devices, std::span<const Extent> extents, std::span<std::byte> bytes);

Task<> write_extents(const DeviceSet& devices, std::span<const Extent> extents, std::span<std::byte> bytes);

}  // namespace slade
