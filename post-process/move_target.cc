#include "post-process/move_target.h"

#include <algorithm>

namespace slade::post {

std::uint64_t MoveTarget::room_blocks() const {
  std::map<format::Tier, std::uint64_t> by_tier;
  for (const Placement& each : placements_) by_tier[each.tier] = space_.tier_space(each).free_blocks;
  return std::min(by_tier[format::Tier::capacity] + by_tier[format::Tier::fast],
                  std::min(space_.room_for_recovery(), storage_.room_for_moves()) / block_bytes);
}

bool MoveTarget::write(Rewrite& rewrite, std::uint64_t blocks, format::Compression tried) const {
  if (blocks > room_blocks()) return false;
  Reservation place = space_.reserve_all(blocks, placements_);
  return place && space_.write_if_room(blocks, [&] { rewrite.write(space_, std::move(place), tried); });
}

}  // namespace slade::post
