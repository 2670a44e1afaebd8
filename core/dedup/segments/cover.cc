#include "core/dedup/segments/cover.h"

#include <algorithm>

namespace slade {
namespace {

// A base costs a read whenever its delta is read, so it must bring about 64 bytes.
constexpr std::size_t least_features_of_base = 4;
// Shorter matches than features can see make up the rest.
constexpr std::size_t least_covered_percent = 12;
// So many features stand for the start or the end of a block.
constexpr std::size_t edge_features = 8;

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

bool Cover::has_considered(BlockId base) const {
  return std::ranges::find(candidates_, base, &Candidate::id) != candidates_.end();
}

void Cover::consider(BlockId base, std::span<const std::uint32_t> features) {
  Candidate& candidate = candidates_.emplace_back(Candidate{base, {}});
  for (std::size_t i = 0; i < features.size(); ++i) {
    const std::uint16_t number = cells_[cell_of(features[i])];
    if (number == 0) continue;
    candidate.shared[number - 1] = true;
    // The block reaches past that edge only if it has more before or after the feature.
    const std::size_t after = features.size() - 1 - i;
    if (i < edge_features && number - 1U > i + 1) candidate.shares_start = true;
    if (after < edge_features && features_.size() - number > after + 1) candidate.shares_end = true;
  }
}

std::vector<BlockId> Cover::find_overlaps() const {
  Shared covered;
  for (const Candidate& candidate : candidates_) covered |= candidate.shared;
  std::vector<BlockId> ids;
  if (features_.size() - covered.count() < least_features_of_base) return ids;
  for (const Candidate& candidate : candidates_) {
    if (candidate.shared.count() < least_features_of_base) continue;
    if (candidate.shares_start) ids.emplace_back(candidate.id.packed() - 1);
    if (candidate.shares_end) ids.emplace_back(candidate.id.packed() + 1);
  }
  return ids;
}

format::Bases Cover::choose() const {
  std::vector<BlockId> chosen;
  Shared covered;
  while (chosen.size() < format::most_bases && !candidates_.empty()) {
    const auto gain = [&](const auto& candidate) { return (candidate.shared & ~covered).count(); };
    const auto best = std::ranges::max_element(candidates_, {}, gain);
    if (gain(*best) < least_features_of_base) break;
    chosen.push_back(best->id);
    covered |= best->shared;
  }
  format::Bases bases;
  if (100 * covered.count() < least_covered_percent * features_.size()) return bases;
  std::ranges::sort(chosen);
  for (const BlockId id : chosen) bases.add(id);
  return bases;
}

}  // namespace slade
