#pragma once

#include "core/read/wanted_block.h"
#include "core/store/store.h"

namespace slade {

// Reads the blocks into their places in `result`, joining neighbours into single device reads, unpacking
// frames and verifying every checksum. A bad sector costs only the blocks that need it.
Task<> read_from_devices(Store& store, std::span<const WantedBlock> blocks, std::span<std::byte> result,
                         const NoteDamage& note_damage);

// Reads one block, and does not verify it. False if its frame cannot be unpacked.
Task<bool> read_unverified(const DeviceSet& devices, const Container::Location& location,
                           std::span<std::byte> block);

}  // namespace slade
