#include "core/base/extents.h"

#include <algorithm>

namespace slade {

void append_joined(std::vector<Extent>& extents, Extent next) {
  if (!extents.empty() && extents.back().is_followed_by(next)) {
    extents.back().blocks += next.blocks;
  } else {
    extents.push_back(next);
  }
}

std::uint64_t count_blocks(std::span<const Extent> extents) {
  std::uint64_t blocks = 0;
  for (const Extent& extent : extents) blocks += extent.blocks;
  return blocks;
}

std::vector<Extent> slice(std::span<const Extent> extents, std::uint64_t first, std::uint64_t end) {
  std::vector<Extent> part;
  std::uint64_t start = 0;
  for (const Extent& extent : extents) {
    const std::uint64_t from = std::max(first, start);
    const std::uint64_t to = std::min(end, start + extent.blocks);
    if (from < to) part.push_back({extent.device, extent.first + (from - start), to - from});
    start += extent.blocks;
    if (start >= end) break;
  }
  return part;
}

}  // namespace slade
