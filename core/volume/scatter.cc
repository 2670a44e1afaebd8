#include "core/volume/scatter.h"

#include <absl/container/flat_hash_map.h>

#include <algorithm>
#include <utility>

namespace slade {
namespace {

// A container with this fraction of a leaf's blocks is worth a read of its own, gaps and all.
constexpr std::size_t leaf_per_stream = 4;
constexpr std::size_t leaf_per_strays = 8;
constexpr std::size_t least_stray_containers = 4;
constexpr std::size_t least_stray_runs = 16;
// Runs of this many blocks are read at nearly full speed.
constexpr std::size_t long_run_blocks = 32;
constexpr std::size_t most_noted_leaves = 4096;

std::size_t count_mapped(std::span<const std::uint64_t> cells) {
  return cells.size() - static_cast<std::size_t>(std::ranges::count(cells, 0));
}

}  // namespace

bool are_many_strays(std::size_t strays, std::span<const std::uint64_t> cells) {
  return strays >= std::max(least_stray_runs, count_mapped(cells) / leaf_per_strays);
}

std::vector<std::uint32_t> find_strays(std::span<const std::uint64_t> cells) {
  absl::flat_hash_map<ContainerId, std::size_t> blocks_in;
  for (const std::uint64_t cell : cells) {
    if (cell != 0) ++blocks_in[BlockId(cell).container()];
  }
  const std::size_t least_of_stream = count_mapped(cells) / leaf_per_stream;
  absl::erase_if(blocks_in, [&](const auto& entry) { return entry.second >= least_of_stream; });
  if (blocks_in.size() < least_stray_containers) return {};

  std::vector<std::uint32_t> strays;
  std::size_t runs = 0;
  for (std::uint32_t position = 0; position < cells.size(); ++position) {
    if (!blocks_in.contains(BlockId(cells[position]).container())) continue;
    if (strays.empty() || cells[position] - cells[strays.back()] > 1) ++runs;
    strays.push_back(position);
  }
  const bool are_short = runs >= least_stray_runs && runs * long_run_blocks > strays.size();
  return are_short && are_many_strays(strays.size(), cells) ? strays : std::vector<std::uint32_t>();
}

void ScatteredReads::note(format::LeafPlace leaf) {
  const Lock lock(mutex_);
  if (leaves_.size() < most_noted_leaves) leaves_.insert(leaf);
}

std::set<format::LeafPlace> ScatteredReads::take() {
  const Lock lock(mutex_);
  return std::exchange(leaves_, {});
}

}  // namespace slade
