#include "core/read/assembly_plan.h"

#include <absl/container/flat_hash_map.h>

#include <algorithm>

namespace slade {
namespace {

constexpr std::uint32_t never_needed = UINT32_MAX;

// For each block, the position of the first that lies in the same container.
std::vector<std::uint32_t> first_needs(std::span<const ContainerId> recipe) {
  absl::flat_hash_map<ContainerId, std::uint32_t> first_of{{ContainerId{}, never_needed}};
  std::vector<std::uint32_t> firsts(recipe.size());
  for (std::uint32_t i = 0; i < recipe.size(); ++i) {
    firsts[i] = i > 0 && recipe[i] == recipe[i - 1] ? firsts[i - 1]
                                                    : first_of.try_emplace(recipe[i], i).first->second;
  }
  return firsts;
}

std::size_t container_cache_blocks(std::span<const std::uint32_t> firsts, std::size_t area) {
  const auto next_round = firsts.subspan(area, std::min(area, firsts.size() - area));
  return static_cast<std::size_t>(std::count_if(next_round.begin(), next_round.end(),
                                                [area](std::uint32_t first) { return first < area; }));
}

}  // namespace

AssemblyPlan plan_assembly(std::span<const ContainerId> recipe, std::size_t memory_blocks) {
  const std::vector<std::uint32_t> firsts = first_needs(recipe);
  std::size_t area = std::min(recipe.size(), memory_blocks);
  while (area > 1 && area + container_cache_blocks(firsts, area) > memory_blocks) area -= (area + 15) / 16;

  AssemblyPlan plan{area, {}};
  std::vector<std::uint32_t> visit_at(area);
  for (std::uint32_t i = 0; i < std::min(2 * area, recipe.size()); ++i) {
    if (firsts[i] >= area) continue;
    if (firsts[i] == i) {
      visit_at[i] = static_cast<std::uint32_t>(plan.visits.size());
      plan.visits.push_back({recipe[i], {}});
    }
    plan.visits[visit_at[firsts[i]]].positions.push_back(i);
  }
  return plan;
}

}  // namespace slade
