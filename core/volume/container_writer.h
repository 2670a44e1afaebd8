#pragma once

#include <deque>
#include <vector>

#include "core/io/waiting.h"
#include "core/pool/store.h"

namespace slade {

// Appends one stream's blocks to its open container. It belongs to the stream's reactor.
//
// Blocks go to the devices from the buffers in which they arrived, a moment after they are appended,
// so small writes gather into large ones. Until then the container serves them from those buffers, and
// a commit waits for them. A write that fails makes the pool read-only.
class ContainerWriter {
 public:
  ContainerWriter(Store& store, DomainId domain, VolumeId origin)
      : store_(store), domain_(domain), origin_(origin) {}

  // Afterwards, until the caller next suspends, `blocks` can be appended. Throws ENOSPC, even for
  // no blocks, if the metadata has no room.
  Task<> reserve(std::size_t blocks);

  struct Block {
    const Buffer& buffer;
    std::size_t index;
    const Fingerprint& fingerprint;
    std::uint64_t checksum;
  };
  Hold append(const Block& block, const Journal::Entry& entry);

  // Call after appending: starts the writes now if there is enough for a large one, otherwise soon.
  void schedule_writes();
  void start_writes();

  // Ends the open container, which makes it eligible for post-processing, and returns unused space.
  void seal();
  // Seals, and waits for the writes. Call it before destruction.
  Task<> close();

 private:
  struct StagedBlock {
    Extent place;
    std::byte* data;
    Container* container;  // stays in memory until a commit has seen this block written
    Slot slot;
  };
  struct Batch {
    std::vector<StagedBlock> blocks;
    std::vector<Buffer> buffers;
    std::size_t buffer_bytes = 0;
  };

  Task<bool> take_space(std::size_t needed, SpaceClaim claim);
  [[nodiscard]] std::optional<std::string> find_shortage(std::size_t blocks) const;
  [[nodiscard]] std::optional<std::string> find_lack(std::size_t blocks, SpaceClaim claim) const;
  Task<> write_after_gathering();
  Task<> write_batch(Batch batch);
  Task<> write_run(std::span<const StagedBlock> run);

  Store& store_;
  const DomainId domain_;
  const VolumeId origin_;
  ContainerPtr open_;
  std::deque<Extent> reserved_;
  std::size_t reserved_blocks_ = 0;
  Batch staged_;
  bool is_gathering_ = false;
  std::size_t bytes_in_flight_ = 0;
  Condition batch_written_;
  TaskGroup background_;
};

}  // namespace slade
