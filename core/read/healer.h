#pragma once

#include <span>

#include "core/device/block_space.h"
#include "core/journal/journal.h"

namespace slade {

// Records which blocks are damaged, and replaces them when their contents turn up again. Thread-safe.
class Healer {
 public:
  Healer(BlockSpace& space, Journal& journal, const FailureState& failure)
      : space_(space), journal_(journal), failure_(failure) {}

  // Marks blocks as damaged, so that nothing is deduplicated against them, and commits that if it can.
  Task<> mark_damaged(std::span<const BlockId> ids);
  // A marked block has been read right.
  void clear_mark(BlockId id);
  // Gives a damaged block a new place that holds `contents`, which must be aligned. The next commit heals all
  // who share the block, since its id stays. Throws ENOSPC if there is no room.
  Task<> heal(BlockId id, std::span<std::byte> contents);
  // The same for several of one container.
  Task<> heal(std::span<const BlockId> ids, std::span<std::byte> contents);

 private:
  BlockSpace& space_;
  Journal& journal_;
  const FailureState& failure_;
};

}  // namespace slade
