#pragma once

#include <bitset>
#include <map>
#include <span>
#include <string>
#include <vector>

#include "core/container/container_table.h"
#include "core/io/reactor.h"
#include "core/read/device_reader.h"
#include "core/read/dual_lru.h"
#include "core/read/healer.h"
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

// For a read within one container that is to be moved: the frames from which its blocks were unpacked.
struct FrameCopies {
  std::span<std::byte> bytes;  // each is at its own offset
  std::bitset<container_slots> slots{};
  std::map<Slot, format::Bases> deltas{};
};

// Reads stored blocks by id, and verifies them. Thread-safe.
class BlockReader {
 public:
  // The memory is for the bases of deltas.
  BlockReader(ContainerTable& containers, DeviceReader& devices, Healer& healer, const Clock& clock,
              std::size_t base_bytes)
      : containers_(containers),
        devices_(devices),
        healer_(healer),
        clock_(clock),
        base_buffers_(base_bytes) {}

  // Reads the blocks `ids` into `into`, past the memory cache. Holes give zeros.
  Task<ReadFaults> read(std::span<const BlockId> ids, std::span<std::byte> into,
                        const GuestRead* guest = nullptr, Marking marking = Marking::any_failure,
                        FrameCopies* frames = nullptr);
  // The same, for a thread that may block.
  ReadFaults read_blocking(Reactor& reactor, std::span<const BlockId> ids, std::span<std::byte> into,
                           Marking marking = Marking::any_failure, FrameCopies* frames = nullptr);
  // Background work leaves for last what guests read, also when memory has served them.
  void note_use(std::span<const BlockId> ids);

 private:
  friend class BlockRead;

  ContainerTable& containers_;
  DeviceReader& devices_;
  Healer& healer_;
  const Clock& clock_;
  BufferPool base_buffers_;
};

// One read of stored blocks, in two steps, between which a cache may serve some of them.
class BlockRead {
 public:
  explicit BlockRead(BlockReader& reader, const GuestRead* guest = nullptr,
                     Marking marking = Marking::any_failure, FrameCopies* frames = nullptr)
      : reader_(reader), guest_(guest), marking_(marking), frames_(frames), takes_hints_(guest != nullptr) {}

  // Follows forwards, and removes the blocks that are still in memory, which it copies, or freed. The
  // places of the others are not reused while this object lives, unless they are hints, as a guest's small
  // read may get. Throws if metadata cannot be read.
  Task<> locate(std::vector<WantedBlock>& blocks);
  // Reads located blocks, rebuilds the deltas among them, and verifies all. Those that it finds damaged are
  // marked so, and those that now read right are cleared. Where a hint has not given the right bytes, it
  // locates the block again.
  Task<> fetch(std::vector<WantedBlock>& blocks);

  [[nodiscard]] const ReadFaults& faults() const { return faults_; }

 private:
  class DeltaRead;

  [[nodiscard]] std::span<std::byte> frame_bytes() const {
    return frames_ != nullptr ? frames_->bytes : std::span<std::byte>();
  }
  // Adds to `misled` the deltas that have changed since they were located.
  Task<> read_with_deltas(std::span<WantedBlock> blocks, const NoteDamage& note_damage,
                          std::vector<WantedBlock>& misled);
  void note_frames(std::span<const WantedBlock> blocks);
  Task<> take_hints(std::span<WantedBlock> blocks, std::span<const std::uint64_t> locators);
  void clear_disproved_marks(std::span<const WantedBlock> blocks);

  BlockReader& reader_;
  ReadFaults faults_;
  const GuestRead* guest_;
  const Marking marking_;
  FrameCopies* const frames_;
  bool takes_hints_;
  bool is_for_bases_ = false;
  std::vector<Lease> leases_;
};

}  // namespace slade
