#include "post-process/budget.h"

#include <algorithm>
#include <cmath>

namespace slade::post {
namespace {

// From this to heavy_wait, guests' waiting takes the share from all down to its floor.
constexpr double light_wait = 0.25;
constexpr double least_share = 0.15;
// The floor rises to this as dead space becomes pressing, or the backlog as large as the live data, within
// these bounds.
constexpr double least_share_when_behind = 0.3;
constexpr double large_backlog_bytes = 64 * gib;
constexpr double least_large_backlog_bytes = 4 * gib;

// Dead space may equal the live data. In a small pool that would be too little to be worth the moves.
constexpr std::uint64_t least_dead_allowance = 256 * mib;
// By pressure.
constexpr double steady_from = 0.125;
constexpr double pressing_from = 0.5;
constexpr double braking_from = 0.75;
constexpr double most_braking = 1.5;

constexpr std::chrono::seconds read_data_is_hot_for{20};
// Above this, the host's cores have no time to spare for the strong level.
constexpr double most_spare_load = 0.75;

constexpr double much_writing_bytes_per_second = 2 * mib;
constexpr double seconds_of_writing_left_allocated = 2;

// Compacting a container costs its live part and gains its dead part, so the need sets the price.
constexpr unsigned any_fullness = format::fullness_steps;
constexpr unsigned fair_fullness = format::fullness_steps * 3 / 4;
constexpr unsigned cheap_fullness = format::fullness_steps / 4;

// From 0 at `low` to 1 at `high`.
double ramp(double value, double low, double high) {
  return std::clamp((value - low) / (high - low), 0.0, 1.0);
}

double find_share(const Situation& now, double pressure) {
  if (now.schedule == Schedule::manual) return 0;
  if (now.schedule == Schedule::always || now.is_short_of_space || now.is_nearly_full) return 1;
  const double large =
      std::clamp(static_cast<double>(now.live_bytes), least_large_backlog_bytes, large_backlog_bytes);
  const double behind =
      std::max(ramp(static_cast<double>(now.backlog_bytes), 0, large), ramp(pressure, 0, pressing_from));
  // A flush waits for all that any worker has written, so the workers then have the least share of one.
  const double beside_flushes =
      std::lerp(least_share / static_cast<double>(now.workers), least_share_when_behind,
                ramp(static_cast<double>(now.backlog_bytes), large / 2, large));
  const double usual = std::lerp(std::lerp(least_share, least_share_when_behind, behind), beside_flushes,
                                 ramp(now.guests_flush_wait, light_wait, heavy_wait));
  const double floor = std::lerp(usual, 1, ramp(pressure, pressing_from, braking_from));
  return std::lerp(1, floor, ramp(now.guests_wait, light_wait, heavy_wait));
}

// Dead space, as a share of the most that there should be.
double dead_space_pressure(const Situation& situation) {
  const std::uint64_t allowance = std::min(std::max(situation.live_bytes, least_dead_allowance),
                                           situation.dead_bytes + situation.free_bytes);
  return static_cast<double>(situation.dead_bytes) /
         static_cast<double>(std::max<std::uint64_t>(allowance, 1));
}

}  // namespace

Budget make_budget(const Situation& situation) {
  const double pressure = dead_space_pressure(situation);
  const bool writes_much = situation.written_bytes_per_second >= much_writing_bytes_per_second;
  const bool is_desperate =
      situation.has_shortage || (situation.is_nearly_full && situation.written_bytes_per_second > 0);
  Budget budget{.share = find_share(situation, pressure), .guests_write_much = writes_much};

  Scope& scope = budget.scope;
  // A guest's flush may wait for a step's commit.
  if (budget.share < 1) scope.blocks_per_step /= 4;
  scope.postpones_merging = true;
  scope.leaves_hot_data = writes_much && !situation.is_short_of_space && !situation.is_nearly_full;
  if (situation.schedule == Schedule::idle) scope.leaves_read_data_for = read_data_is_hot_for;
  if (situation.guests_wait < light_wait && situation.host_load < most_spare_load && !situation.has_shortage)
    scope.deepens_after_days = situation.deep_after_days;
  if (pressure >= steady_from) scope.compaction = Urgency::steady;
  if (pressure >= pressing_from) scope.compaction = Urgency::pressing;
  // While blocks go on dying, waiting makes each move cheaper.
  const bool can_wait = (writes_much || situation.is_straightening) && pressure < pressing_from;
  scope.most_fullness_to_compact = can_wait ? cheap_fullness : fair_fullness;
  if (is_desperate || (writes_much && pressure >= braking_from))
    scope.most_fullness_to_compact = any_fullness;

  if (situation.schedule != Schedule::manual)
    budget.braking = std::clamp((pressure - braking_from) / (1 - braking_from), 0.0, most_braking);
  if (!situation.has_shortage) {
    budget.undiscarded_blocks = static_cast<std::uint64_t>(situation.written_bytes_per_second *
                                                           seconds_of_writing_left_allocated / block_bytes);
  }
  return budget;
}

}  // namespace slade::post
