#pragma once

#include <span>
#include <vector>

#include "core/format/anchors.h"
#include "core/format/deltas.h"

namespace slade {

// The earlier blocks of one domain, in which a search looks for segments. Every call may block.
class BaseStore {
 public:
  virtual ~BaseStore() = default;

  // For each, a block that the index gives for it, or a hole.
  virtual std::vector<BlockId> look_up(std::span<const format::Anchor> anchors) = 0;
  // By slot, for the blocks that can be bases.
  virtual std::vector<format::Anchor> anchors_of(ContainerId id) = 0;
  // Reads the blocks that can be bases, and makes holes of the other ids. `into` is aligned.
  virtual void read(std::span<BlockId> ids, std::span<std::byte> into) = 0;
  // Keeps them all for a new delta, or refuses. They may be blocks of the container that is being searched.
  virtual bool keep(const format::Bases& bases) = 0;
};

}  // namespace slade
