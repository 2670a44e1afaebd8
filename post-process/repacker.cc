#include "post-process/repacker.h"

#include "core/base/extents.h"

namespace slade::post {
namespace {

constexpr std::size_t most_repacked_per_step = 8;
constexpr std::size_t most_records_per_step = 4096;

// A pass reads every container's record, so what it must gain grows with the pool.
std::uint64_t least_gain(RepackAim aim, std::uint64_t used_blocks) {
  if (aim == RepackAim::most_holes) return std::max<std::uint64_t>(container_slots, used_blocks / 8);
  return std::max<std::uint64_t>(container_slots / 16, used_blocks / 1024);
}

}  // namespace

void Repacker::start_over() {
  pass_.reset();
  turnover_at_last_look_.clear();
}

std::optional<Repacker::Pass> Repacker::begin_pass(RepackAim aim) {
  const SpaceAllocator::TierSpace space = space_.tier_space({format::Tier::capacity});
  const std::uint64_t least = least_gain(aim, space.capacity_blocks - space.free_blocks);
  // A hole is space that was freed, or that was reserved for a new container and not used.
  const std::uint64_t turnover = space_.freed_blocks() + parts_.containers.last_id() * container_slots;
  const auto last = turnover_at_last_look_.find(aim);
  if (last != turnover_at_last_look_.end() && turnover - last->second < least) return std::nullopt;
  turnover_at_last_look_[aim] = turnover;
  if (!storage_.counts_holes()) return std::nullopt;
  const Packing packing = plan_packing(parts_.metadata);
  if (packing.all_holes < least) return std::nullopt;
  return Pass{packing.boundary, packing.holes_below};
}

bool Repacker::step(Round& round) {
  if (storage_.room_for_moves() == 0) return false;
  // A failure of anything but one container ends the pass.
  std::optional<Pass> pass = pass_ ? std::exchange(pass_, std::nullopt) : begin_pass(round.repack_aim);
  if (!pass) return false;
  std::vector<Rewrite> moved;
  for (const ContainerId id : find_due(*pass, round)) {
    try {
      ContainerClaims::Claim claim = parts_.claims.try_claim(id);
      if (!claim) continue;
      Rewrite rewrite(parts_, workspace_, std::move(claim));
      if (move_down(rewrite, *pass)) moved.push_back(std::move(rewrite));
    } catch (const Error& error) {
      parts_.failure.require_writable();
      round.note_problem(id, "move", error);
    }
  }
  Rewrite::commit(parts_, moved, round);
  if (pass->next_container > 0 && pass->holes_left > 0) pass_ = pass;
  return true;
}

// The newest first, since they tend to lie highest, where a move shortens an object at once.
std::vector<ContainerId> Repacker::find_due(Pass& pass, Round& round) const {
  const std::uint64_t from = std::min(std::exchange(pass.next_container, 0), raw(round.last));
  std::vector<ContainerId> due;
  std::size_t seen = 0;
  parts_.metadata.scan_backwards(
      format::Table::container, from, [&](std::uint64_t number, std::string_view record) {
        if (due.size() == most_repacked_per_step || ++seen > most_records_per_step) {
          pass.next_container = number;
          return false;
        }
        const ContainerId id{number};
        try {
          if (!round.passed_over.contains(id) && is_due(pass, format::decode_container(record)))
            due.push_back(id);
        } catch (const Error& error) {
          round.note_problem(id, "move", error);
        }
        return true;
      });
  return due;
}

// One that might not fit is not even read.
bool Repacker::is_due(const Pass& pass, const format::ContainerRecord& record) {
  using Stage = format::ContainerRecord::Stage;
  if (record.stage == Stage::open || record.stage == Stage::pending || !record.damaged.empty()) return false;
  const std::vector<Extent> space = record.space();
  return count_blocks(space) <= pass.holes_left &&
         std::any_of(space.begin(), space.end(), [&](Extent extent) { return extent.end() > pass.boundary; });
}

// Moves it compressed as it is. False if it has not moved.
bool Repacker::move_down(Rewrite& rewrite, Pass& pass) {
  const format::ContainerRecord& record = rewrite.record();
  if (!is_due(pass, record)) return false;
  const std::uint64_t needed =
      rewrite.pack(record.is_shrunk() ? record.compression : format::Compression::none);
  Reservation place = needed > 0 ? take_holes(pass, needed) : Reservation();
  if (!place) return false;
  rewrite.write(space_, std::move(place), record.compression);
  moved_blocks_ += needed;
  return true;
}

// All of them, or none.
Reservation Repacker::take_holes(Pass& pass, std::uint64_t blocks) const {
  Reservation taken;
  for_each_hole(parts_.metadata, pass.next_hole, pass.boundary, [&](Extent hole) {
    taken.add(space_.reserve_within(hole, blocks - taken.blocks()));
    return taken.blocks() < blocks;
  });
  if (taken.blocks() < blocks) {
    // Guests have taken the rest.
    pass.holes_left = taken.blocks();
    return {};
  }
  pass.holes_left -= std::min(pass.holes_left, blocks);
  pass.next_hole = taken.extents().back().end();
  return taken;
}

}  // namespace slade::post
