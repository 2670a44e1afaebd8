#pragma once

#include "core/metadata/metadata.h"

// A remote store keeps its one device in objects as large as a container, and a quota counts each object up
// to its last used block. A hole is a run of free blocks before that block. These functions see the last
// commit, and block.
namespace slade::post {

// Visits the holes between two blocks in order, for as long as `visit` returns true.
void for_each_hole(const Metadata& metadata, std::uint64_t first, std::uint64_t end,
                   const std::function<bool(Extent)>& visit);

// The lowest boundary such that all that lies above it fits in the holes below.
struct Packing {
  std::uint64_t boundary = 0;
  std::uint64_t holes_below = 0;  // these two in blocks
  std::uint64_t all_holes = 0;
};
Packing plan_packing(const Metadata& metadata);

}  // namespace slade::post
