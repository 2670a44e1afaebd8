#pragma once

#include <span>
#include <vector>

#include "core/base/units.h"

// Lists of extents, taken as one run of blocks laid end to end.
namespace slade {

// Lengthens the last extent if `next` follows it.
void append_joined(std::vector<Extent>& extents, Extent next);
std::uint64_t count_blocks(std::span<const Extent> extents);
// The blocks from `first` up to `end`.
std::vector<Extent> slice(std::span<const Extent> extents, std::uint64_t first, std::uint64_t end);

}  // namespace slade
