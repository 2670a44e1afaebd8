#include "core/dedup/policies/cache_shares.h"

#include <algorithm>
#include <cmath>

namespace slade {
namespace {

// One eviction compares the last victim with this many others, so its cost does not follow their number.
constexpr std::size_t candidates_per_eviction = 4;

constexpr double least_locality = 1.0 / 256;
constexpr float most_correction = 64;
// Hits that every list is credited and expected to have, so that a few do not sway it.
constexpr float assumed_hits = 4;
constexpr float correction_speed = 0.25F;
// Without evidence, a correction fades and the estimate rules again.
constexpr float correction_memory = 0.95F;
constexpr float evidence_memory = 0.5F;

}  // namespace

void CacheShares::note_hit(std::size_t list, std::uint32_t age) {
  if (horizon_ > 0 && 2 * static_cast<float>(age) > horizon_ * lists_[list].weight) ++lists_[list].old_hits;
}

std::size_t CacheShares::choose_victim(std::span<const std::uint32_t> used_at, std::uint32_t now) {
  const auto staleness = [&](std::size_t list) {
    const Share& share = lists_[list];
    return share.entries.size == 0 ? -1
                                   : static_cast<float>(now - used_at[share.entries.oldest]) / share.weight;
  };
  float stalest = staleness(victim_);
  for (std::size_t seen = 0; seen < candidates_per_eviction || stalest < 0; ++seen) {
    if (next_candidate_ >= occupied_.size()) find_occupied();
    const std::size_t candidate = occupied_[next_candidate_++];
    if (const float value = staleness(candidate); value > stalest) {
      stalest = value;
      victim_ = candidate;
    }
  }
  horizon_ = horizon_ == 0 ? stalest : horizon_ + (stalest - horizon_) / 256;
  return victim_;
}

// Lists that fill after this are missed for a few rounds, while they are too young to be victims anyway.
void CacheShares::find_occupied() {
  next_candidate_ = 0;
  const auto has_entries = [this](std::size_t list) { return lists_[list].entries.size > 0; };
  // A search of all lists is then spread over about as many comparisons.
  const std::size_t rounds_between_searches = lists_.size() / (occupied_.size() + 1) + 1;
  if (++rounds_ % rounds_between_searches != 0 &&
      std::any_of(occupied_.begin(), occupied_.end(), has_entries))
    return;
  occupied_.clear();
  for (std::size_t list = 0; list < lists_.size(); ++list) {
    if (has_entries(list)) occupied_.push_back(static_cast<std::uint16_t>(list));
  }
}

void CacheShares::reweigh(std::span<const double> localities) {
  float all_hits = 0;
  float all_room = 1;
  for (Share& share : lists_) {
    share.room += static_cast<float>(share.entries.size);
    all_hits += share.old_hits;
    all_room += share.room;
  }
  highest_weight_ = 0;
  for (std::size_t list = 0; list < lists_.size(); ++list) {
    Share& share = lists_[list];
    const float surplus = (share.old_hits + assumed_hits) / (all_hits * share.room / all_room + assumed_hits);
    share.correction = std::pow(share.correction, correction_memory) * std::pow(surplus, correction_speed);
    share.correction = std::clamp(share.correction, 1 / most_correction, most_correction);
    // If reuse falls off with the square of age, the best time to keep an entry grows as this root.
    share.weight =
        share.correction * static_cast<float>(std::sqrt(std::clamp(localities[list], least_locality, 1.0)));
    if (share.entries.size > 0) highest_weight_ = std::max(highest_weight_, share.weight);
    share.old_hits *= evidence_memory;
    share.room *= evidence_memory;
  }
}

void CacheShares::reset(std::size_t list) {
  lists_[list] = {.entries = lists_[list].entries};
}

}  // namespace slade
