#pragma once

#include <span>
#include <string>
#include <vector>

#include "core/io/reactor.h"
#include "core/pool/store.h"
#include "core/read/dual_lru.h"
#include "core/read/wanted_block.h"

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

  [[nodiscard]] bool has(std::size_t index) const;
};

class FastCache;

// A reader that will try again later need not brand a block for a failure that may pass.
enum class Marking { any_failure, wrong_bytes };

// A read on behalf of a guest, which may use the fast tier's cache, and counts as use of the data.
struct GuestRead {
  FastCache& cache;
  Address first;
};

// One read of stored blocks, in two steps, between which a cache may serve some of them.
class BlockRead {
 public:
  explicit BlockRead(Store& store, const GuestRead* guest = nullptr, Marking marking = Marking::any_failure)
      : store_(store), guest_(guest), marking_(marking) {}

  // Follows forwards, and removes the blocks that are still in memory, which it copies, or freed. The
  // places of the others are not reused while this object lives. Throws if metadata cannot be read.
  Task<> locate(std::vector<WantedBlock>& blocks);
  // Reads located blocks, and verifies them. Those that it finds damaged are marked so, and those that now
  // read right are cleared.
  Task<> fetch(std::vector<WantedBlock>& blocks);

  ReadFaults faults;

 private:
  void clear_disproved_marks(std::span<const WantedBlock> blocks);

  Store& store_;
  const GuestRead* guest_;
  const Marking marking_;
  std::vector<Lease> leases_;
};

// Reads the blocks `ids` into `into`, past the memory cache. Holes give zeros.
Task<ReadFaults> read_blocks(Store& store, std::span<const BlockId> ids, std::span<std::byte> into,
                             const GuestRead* guest = nullptr, Marking marking = Marking::any_failure);

// The same, for a thread that may block.
ReadFaults read_blocks_blocking(Store& store, Reactor& reactor, std::span<const BlockId> ids,
                                std::span<std::byte> into, Marking marking = Marking::any_failure);

}  // namespace slade
