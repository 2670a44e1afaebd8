#pragma once

#include "core/device/block_space.h"
#include "core/io/buffer_pool.h"
#include "core/read/wanted_block.h"

namespace slade {

// Reads located blocks from the devices. Thread-safe.
class DeviceReader {
 public:
  // Where a disposable copy of a block lies, if it has one.
  using FindCopy = std::function<std::optional<Extent>(const WantedBlock& block)>;

  // The scratch memory is for compressed blocks, and gaps.
  DeviceReader(const BlockSpace& space, std::size_t scratch_bytes) : space_(space), scratch_(scratch_bytes) {}

  // Reads the blocks side by side, unpacks frames and verifies every checksum. Blocks that lie close
  // together, in whatever order they are wanted, share one device read. A bad sector costs only the blocks
  // that need it. A delta only gets its frame, at the start of its block, and is not verified. If there is
  // `frames`, each frame is also copied to its own offset in that.
  Task<> read(std::span<const WantedBlock> blocks, const NoteDamage& note_damage,
              std::span<std::byte> frames = {});
  // The cause of damage, for a block that has not given the right bytes.
  [[nodiscard]] std::string describe_mismatch(const WantedBlock& block) const;

  // Reads copies in place of the blocks, and removes from `blocks` those that matched their checksums.
  // Returns the ids of the blocks whose copies did not.
  Task<std::vector<BlockId>> read_copies(std::vector<WantedBlock>& blocks, const FindCopy& find_copy);

  // Whoever borrows from it must not read before giving the memory back.
  BufferPool& scratch() { return scratch_; }

 private:
  const BlockSpace& space_;
  BufferPool scratch_;
};

// Reads one block of a pool that is not open, and does not verify it. False if its frame cannot be unpacked.
// For a delta it gives the frame.
Task<bool> read_unverified(const DeviceSet& devices, const BlockLocation& location,
                           std::span<std::byte> block);

}  // namespace slade
