#pragma once

#include <span>
#include <string>
#include <vector>

#include "core/read/dual_lru.h"
#include "core/store/store.h"

namespace slade {

// The blocks of a read that did not arrive. All the others are right.
struct ReadFaults {
  struct Damage {
    std::size_t index = 0;
    BlockId id;  // of the slot with the bytes, after any forward
    std::string cause;

    bool may_pass = false;  // the device failed to read, and gave no wrong bytes
  };

  // Nothing keeps a block alive between a look-up in a map and the read. These were freed in between.
  std::vector<std::size_t> freed;
  std::vector<Damage> damaged;
};

class FastCache;

// A reader that will try again later need not brand a block for a failure that may pass.
enum class Marking { any_failure, wrong_bytes };

// A read on behalf of a guest, which may use the cache, and counts as use of the data.
struct GuestRead {
  FastCache& cache;
  Address first;
};

// Reads the blocks `ids` into `into`, following forwards, joining neighbours into single device reads
// and verifying every checksum. Holes give zeros. Blocks that it finds damaged are marked so, and
// those that now read right are cleared.
// It throws only if metadata cannot be read.
Task<ReadFaults> read_blocks(Store& store, std::span<const BlockId> ids, std::span<std::byte> into,
                             const GuestRead* guest = nullptr, Marking marking = Marking::any_failure);

// The same, for a thread that may block.
ReadFaults read_blocks_blocking(Store& store, Reactor& reactor, std::span<const BlockId> ids,
                                std::span<std::byte> into, Marking marking = Marking::any_failure);

}  // namespace slade
