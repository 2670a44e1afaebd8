#pragma once

#include <cstdint>

#include "core/format/amendments.h"

// The shape of the radix tree that maps a volume. Leaves are at level 0.
namespace slade {

inline constexpr unsigned map_bits_per_level = 10;
static_assert(1U << map_bits_per_level == format::table_cells);

// Four levels span 4 PiB, so a tree never changes height.
inline constexpr unsigned map_root_level = 3;
inline constexpr std::uint64_t most_volume_bytes = std::uint64_t{1} << 50;

constexpr std::uint64_t blocks_per_cell(unsigned level) {
  return std::uint64_t{1} << (map_bits_per_level * level);
}

}  // namespace slade
