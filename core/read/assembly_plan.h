#pragma once

#include <span>
#include <vector>

#include "core/base/units.h"

namespace slade {

// One round of DASM, the dynamic adaptive forward assembly area (Tan et al.).
//
// The *area* is the stretch of the recipe that the round makes ready. Each container that it needs is
// visited once. What the next round will need of those containers is read in the same visit, and is the
// *container cache*; nothing else of them is kept. The area is the longest for which both fit in memory:
// nearly all of it for data in order, and half when every container is needed all along.
struct AssemblyPlan {
  struct Visit {
    ContainerId container{};
    std::vector<std::uint32_t> positions;  // in the recipe, ascending
  };

  std::size_t area_blocks = 0;
  std::vector<Visit> visits;  // in the order of first need
};

// `recipe` has the container of each block that comes next, or none for one that is in memory already. It
// should be twice as long as `memory_blocks`.
AssemblyPlan plan_assembly(std::span<const ContainerId> recipe, std::size_t memory_blocks);

}  // namespace slade
