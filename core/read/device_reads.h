#pragma once

#include <optional>
#include <vector>

#include "core/pool/store.h"
#include "core/read/wanted_block.h"

namespace slade {

// Reads the blocks side by side, unpacks frames and verifies every checksum. Blocks that lie close together,
// in whatever order they are wanted, share one device read. A bad sector costs only the blocks that need it.
Task<> read_from_devices(Store& store, std::span<const WantedBlock> blocks, const NoteDamage& note_damage);

// Where a disposable copy of a block lies, if it has one.
using FindCopy = std::function<std::optional<Extent>(const WantedBlock& block)>;

// Reads copies in place of the blocks, and removes from `blocks` those that matched their checksums. Returns
// the ids of the blocks whose copies did not.
Task<std::vector<BlockId>> read_copies(Store& store, std::vector<WantedBlock>& blocks,
                                       const FindCopy& find_copy);

// Reads one block, and does not verify it. False if its frame cannot be unpacked.
Task<bool> read_unverified(const DeviceSet& devices, const Container::Location& location,
                           std::span<std::byte> block);

}  // namespace slade
