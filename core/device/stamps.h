#pragma once

#include <optional>
#include <string>

#include "core/format/records.h"
#include "core/format/stamp.h"

// A copy of a pool has the original's id and labels. Stamps tell to which directory a device belongs, and
// which state of the metadata it fits.
namespace slade {

class Device;
class PoolDirectory;
class Reactor;

// The newer of its two that can be read. Its time is 0 if it has none. Blocks.
format::Stamp read_stamp(Device& device, Reactor& reactor);
// Durable when it returns.
void write_stamp(Device& device, const format::DeviceRecord& record, const PoolDirectory& directory,
                 Reactor& reactor);
// A time for `next_stamp`.
std::uint64_t stamp_after(std::uint64_t time);

// A sentence for the operator, if the device and the metadata are of different moments.
std::optional<std::string> find_mismatch(const Device& device, const format::Stamp& stamp,
                                         const format::DeviceRecord& record, const PoolDirectory& directory);

}  // namespace slade
