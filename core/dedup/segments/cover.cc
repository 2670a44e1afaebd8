#include "core/dedup/segments/cover.h"

#include <algorithm>
#include <cstdlib>

namespace slade {
namespace {

// A base costs a read whenever its delta is read, so it must bring about 64 bytes.
constexpr std::size_t least_features_of_base = 4;
// Shorter matches than features can see make up the rest.
constexpr std::size_t least_covered_percent = 12;

}  // namespace

Cover::Cover(std::span<const std::uint32_t> features) {
  features_.reserve(most_features);
  for (const std::uint32_t feature : features.first(std::min(features.size(), most_features))) {
    std::uint16_t& cell = cells_[cell_of(feature)];
    if (cell != 0) continue;
    features_.push_back(feature);
    cell = static_cast<std::uint16_t>(features_.size());
  }
}

std::size_t Cover::cell_of(std::uint32_t feature) const {
  std::size_t cell = (feature * 0x9e3779b1U >> 16) % cells_.size();
  while (cells_[cell] != 0 && features_[cells_[cell] - 1] != feature) cell = (cell + 1) % cells_.size();
  return cell;
}

void Cover::consider(BlockId base, std::span<const std::uint32_t> features) {
  Shared shared;
  for (const std::uint32_t feature : features) {
    if (const std::uint16_t number = cells_[cell_of(feature)]; number != 0) shared[number - 1] = true;
  }
  if (shared.any()) candidates_.emplace_back(base, shared);
}

format::Bases Cover::choose() const {
  std::vector<BlockId> chosen;
  Shared covered;
  while (chosen.size() < format::most_bases && !candidates_.empty()) {
    const auto gain = [&](const auto& candidate) { return (candidate.second & ~covered).count(); };
    const auto best = std::ranges::max_element(candidates_, {}, gain);
    if (gain(*best) < least_features_of_base) break;
    chosen.push_back(best->first);
    covered |= best->second;
  }
  format::Bases bases;
  if (100 * covered.count() < least_covered_percent * features_.size()) return bases;
  std::ranges::sort(chosen);
  for (const BlockId id : chosen) bases.add(id);
  return bases;
}

}  // namespace slade
