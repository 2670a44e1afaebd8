#include "post-process/repacker.h"

#include <absl/cleanup/cleanup.h>

#include "core/device/extents.h"

namespace slade::post {
namespace {

constexpr std::size_t most_repacked_per_step = 8;
constexpr std::size_t most_records_per_step = 4096;

// A pass reads every container's record, so what it must gain grows with the pool.
std::uint64_t least_gain(Repacker::Aim aim, std::uint64_t used_blocks) {
  if (aim == Repacker::Aim::most_holes) return std::max<std::uint64_t>(container_slots, used_blocks / 8);
  return std::max<std::uint64_t>(container_slots / 16, used_blocks / 1024);
}

}  // namespace

void Repacker::start_over() {
  pass_.reset();
  turnover_at_last_look_.clear();
}

std::optional<Repacker::Pass> Repacker::begin_pass(Aim aim) {
  Store& store = workspace_.store;
  const SpaceAllocator::TierSpace space = store.space.tier_space(format::Tier::capacity);
  const std::uint64_t least = least_gain(aim, space.capacity_blocks - space.free_blocks);
  // A hole is space that was freed, or that was reserved for a new container and not used.
  const std::uint64_t turnover = store.freed_blocks + store.container_ids.last() * container_slots;
  const auto last = turnover_at_last_look_.find(aim);
  if (last != turnover_at_last_look_.end() && turnover - last->second < least) return std::nullopt;
  turnover_at_last_look_[aim] = turnover;
  if (!store.remote->counts_holes()) return std::nullopt;
  const Packing packing = plan_packing(*store.metadata);
  if (packing.all_holes < least) return std::nullopt;
  return Pass{packing.boundary, packing.holes_below};
}

bool Repacker::step(Round& round, Aim aim) {
  Store& store = workspace_.store;
  if (!store.remote || store.remote->room_for_moves() == 0) return false;
  // A failure of anything but one container ends the pass.
  std::optional<Pass> pass = pass_ ? std::exchange(pass_, std::nullopt) : begin_pass(aim);
  if (!pass) return false;
  const Mover::FindSpace find_space = [&](std::uint64_t blocks) { return take_holes(*pass, blocks); };
  bool has_moved = false;
  for (const ContainerId id : find_due(*pass, round)) {
    try {
      if (is_due(*pass, store.containers.load(id)->record()))
        has_moved = mover_.relocate(id, round, find_space) || has_moved;
    } catch (const Error& error) {
      store.journal.require_writable();
      round.note_problem(id, "move", error);
    }
  }
  if (has_moved) store.journal.commit_blocking();
  if (pass->next_container > 0 && pass->holes_left > 0) pass_ = pass;
  return true;
}

// The newest first, since they tend to lie highest, where a move shortens an object at once.
std::vector<ContainerId> Repacker::find_due(Pass& pass, Round& round) const {
  const std::size_t most = std::min(round.containers_per_step, most_repacked_per_step);
  const std::uint64_t from = std::min(std::exchange(pass.next_container, 0), raw(round.last));
  std::vector<ContainerId> due;
  std::size_t seen = 0;
  workspace_.store.metadata->scan_backwards(
      format::Table::container, from, [&](std::uint64_t number, std::string_view record) {
        if (due.size() == most || ++seen > most_records_per_step) {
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

// All of them, or none.
std::vector<Extent> Repacker::take_holes(Pass& pass, std::uint64_t blocks) const {
  Store& store = workspace_.store;
  std::vector<Extent> taken;
  std::uint64_t missing = blocks;
  absl::Cleanup give_back = [&] {
    for (const Extent& extent : taken) store.space.give_back(extent);
  };
  for_each_hole(*store.metadata, pass.next_hole, pass.boundary, [&](Extent hole) {
    for (const Extent& extent : store.space.allocate_within(hole, missing)) {
      append_joined(taken, extent);
      missing -= extent.blocks;
    }
    return missing > 0;
  });
  if (missing > 0) {
    // Guests have taken the rest.
    pass.holes_left = blocks - missing;
    return {};
  }
  std::move(give_back).Cancel();
  pass.holes_left -= std::min(pass.holes_left, blocks);
  pass.next_hole = taken.back().end();
  return taken;
}

}  // namespace slade::post
