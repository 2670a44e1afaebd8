#include "post-process/mover.h"

#include <algorithm>

#include "core/base/extents.h"
#include "post-process/rewrite.h"

namespace slade::post {
namespace {

using format::Compression;
using format::Table;
using format::Tier;

// Both copies exist until a batch commits, so this bounds the extra space.
constexpr std::size_t most_containers_per_batch = 8;
// After this many containers have been read and did not fit, no more are read on the chance.
constexpr std::size_t most_futile_reads = 4;
// After this many have found no room, a round leaves the rest of the queue.
constexpr std::size_t most_refusals = 16;

}  // namespace

std::vector<ContainerClaims::Claim> Mover::claim_due(Round& round) const {
  std::vector<ContainerClaims::Claim> due;
  const std::set<ContainerId>& refused = round.refused[queue_];
  if (refused.size() >= most_refusals ||
      (queue_ == Table::on_fast_tier && !space_.devices().has_fast_tier()) ||
      (queue_ == Table::uncompressed && compression_ == Compression::none))
    return due;
  // On a full file system, what one move frees must be given back before the next takes more.
  const std::size_t most =
      space_.find_shortage() ? 1 : std::min(round.containers_per_step, most_containers_per_batch);
  const std::uint64_t end = queue_ == Table::sparse
                                ? format::sparse_number(round.most_fullness_to_compact + 1, ContainerId{})
                                : UINT64_MAX;
  parts_.metadata.scan(queue_, 0, [&](std::uint64_t number, std::string_view /*value*/) {
    if (number >= end) return false;
    const ContainerId id = format::container_in(number);
    if (id > round.last || round.passed_over.contains(id) || round.moved.contains(id) || refused.contains(id))
      return true;
    // Another job may have dealt with it since the scan began.
    if (ContainerClaims::Claim claim = parts_.claims.try_claim(id);
        claim && parts_.metadata.get(format::key(queue_, number)))
      due.push_back(std::move(claim));
    return due.size() < most;
  });
  return due;
}

bool Mover::step(Round& round) {
  const std::vector<ContainerClaims::Claim> due = claim_due(round);
  bool has_moved = false;
  for (const ContainerClaims::Claim& claim : due) {
    try {
      const Outcome outcome = move(claim.id(), round);
      // This batch's commit may make room. Otherwise it is passed over, since a smaller one may fit.
      if (outcome == Outcome::no_room && has_moved) break;
      has_moved = has_moved || outcome == Outcome::done;
      (outcome == Outcome::no_room ? round.refused[queue_] : round.moved).insert(claim.id());
    } catch (const Error& error) {
      parts_.failure.require_writable();
      round.note_problem(claim.id(), "move", error);
    }
  }
  if (has_moved) parts_.journal.commit_blocking();
  return !due.empty();
}

// In the order in which to try them. Within its own tier a move frees at least what it takes, so there it may
// pass the capacity.
std::vector<Placement> Mover::placements_from(Tier from) const {
  std::vector<Placement> placements;
  // Emptying the fast tier must not use up the margin of a full file system.
  if (from == Tier::capacity || queue_ == Table::sparse || !space_.find_shortage())
    placements.push_back({Tier::capacity, {}});
  if (queue_ != Table::on_fast_tier)
    placements.insert(placements.end(), {{Tier::fast, {}}, {from, {.passes_capacity = true}}});
  return placements;
}

std::uint64_t Mover::room_in(std::span<const Placement> placements) const {
  std::map<Tier, std::uint64_t> by_tier;
  for (const Placement& each : placements) by_tier[each.tier] = space_.tier_space(each).free_blocks;
  return std::min(by_tier[Tier::capacity] + by_tier[Tier::fast],
                  std::min(space_.room_for_recovery(), storage_.room_for_moves()) / block_bytes);
}

// What a container needs is known only once it has been read and packed. `most_blocks` is enough for sure.
bool Mover::is_worth_reading(ContainerId id, std::uint64_t most_blocks, std::uint64_t room) {
  if (room >= jam_.least_needed_blocks) jam_ = {};
  return room >= most_blocks ||
         (room > 0 && jam_.tried.size() < most_futile_reads && !jam_.tried.contains(id));
}

Mover::Outcome Mover::note_jam(ContainerId id, std::uint64_t needed_blocks) {
  jam_.tried.insert(id);
  jam_.least_needed_blocks = std::min(jam_.least_needed_blocks, needed_blocks);
  return Outcome::no_room;
}

Mover::Outcome Mover::move(ContainerId id, Round& round) {
  Rewrite rewrite(parts_, workspace_, id);
  const format::ContainerRecord& record = rewrite.record();
  const std::vector<Placement> placements = placements_from(record.tier);
  const std::uint64_t most_blocks =
      std::min<std::uint64_t>(rewrite.live_blocks(), count_blocks(record.space()));
  if (!is_worth_reading(id, most_blocks, room_in(placements))) return Outcome::no_room;

  // With compression off, a container keeps the mode that it has, so that a move never makes it larger.
  const Compression mode = compression_ == Compression::none ? record.compression : compression_;
  const bool compresses = mode != Compression::none && rewrite.is_compressible();
  const bool must_move = queue_ != Table::uncompressed || record.tier == Tier::fast ||
                         rewrite.live_blocks() < record.laid_out_slots() * 7 / 8;
  if (compresses || must_move) {
    const std::uint64_t needed = rewrite.pack(compresses ? mode : Compression::none);
    if (needed == 0) return Outcome::needless;
    if (needed > room_in(placements)) return note_jam(id, needed);
    Reservation place = space_.reserve_all(needed, placements);
    if (!place) return Outcome::no_room;
    rewrite.write(space_, std::move(place), mode);
    moved_blocks_ += needed;
  } else {
    rewrite.note_tried(mode);
  }
  round.blocks_done += rewrite.live_blocks();
  return Outcome::done;
}

}  // namespace slade::post
