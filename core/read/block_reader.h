#pragma once

#include <optional>
#include <span>

#include "core/store/store.h"

namespace slade {

// Reads the blocks `ids` into `into`, following forwards, joining neighbours into single device reads
// and verifying every checksum. Holes give zeros. Throws EIO rather than give wrong bytes.
//
// Nothing keeps a block alive between the look-up in a map and this call. If one has been freed since,
// its index is returned, and the caller should look it up again.
Task<std::optional<std::size_t>> read_blocks(Store& store, std::span<const BlockId> ids,
                                             std::span<std::byte> into);

}  // namespace slade
