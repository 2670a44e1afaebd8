#include "post-process/mover.h"

#include <algorithm>
#include <cmath>

#include "core/base/extents.h"

namespace slade::post {
namespace {

using format::Compression;
using format::Table;
using format::Tier;
using Stage = format::ContainerRecord::Stage;

// A step's blocks bound the extra space that it takes until it commits. This bounds it when they are tiny.
constexpr std::size_t most_containers_per_batch = 32;
// What a move costs beside reading and writing its blocks, as a share of a container.
constexpr double fixed_cost_of_move = 1.0 / 16;

}  // namespace

bool Mover::is_eligible(ContainerId id, Round& round) const {
  return id <= round.last && !round.passed_over.contains(id) && !round.moved.contains(id) &&
         !round.refused[queue_].contains(id) && !parts_.claims.is_claimed(id) &&
         ((queue_ == Table::sparse && round.scope.compaction == Urgency::pressing) ||
          !parts_.is_too_hot(id, round));
}

std::vector<std::uint64_t> Mover::find_due(Round& round) const {
  if (round.has_given_up(queue_) || (queue_ == Table::on_fast_tier && !space_.devices().has_fast_tier()) ||
      (queue_ == Table::uncompressed && compression_ == Compression::none))
    return {};
  if (queue_ == Table::sparse) return find_most_rewarding(round);
  std::vector<std::uint64_t> due;
  parts_.metadata.scan(queue_, 0, [&](std::uint64_t number, std::string_view /*value*/) {
    if (is_eligible(ContainerId{number}, round)) due.push_back(number);
    return due.size() < most_containers_per_batch && ContainerId{number} < round.last;
  });
  return due;
}

// By benefit and cost, after Rosenblum and Ousterhout: space that is won among old blocks stays won for
// longer, since they are slow to die. The oldest of each fullness are compared. Age counts only by its
// logarithm, so that an old pool's nearly full containers cannot keep empty ones waiting, and not at all when
// room is short.
std::vector<std::uint64_t> Mover::find_most_rewarding(Round& round) const {
  const std::uint64_t newest = parts_.containers.last_id();
  const bool weighs_age = !space_.is_short();
  std::vector<std::pair<double, std::uint64_t>> candidates;
  for (std::optional<unsigned> next = 0; next;) {
    const std::uint64_t from = format::sparse_number(*std::exchange(next, std::nullopt), ContainerId{});
    std::map<unsigned, std::size_t> taken;
    parts_.metadata.scan(queue_, from, [&](std::uint64_t number, std::string_view /*value*/) {
      const unsigned fullness = format::fullness_in(number);
      const ContainerId id = format::container_in(number);
      if (fullness > round.scope.most_fullness_to_compact) return false;
      if (is_eligible(id, round)) {
        const double alive = static_cast<double>(fullness) / format::fullness_steps;
        const double age = weighs_age ? static_cast<double>(newest - std::min(newest, raw(id))) : 0;
        candidates.emplace_back(-(1 - alive) * std::log2(2 + age) / (2 * alive + fixed_cost_of_move), number);
        ++taken[fullness];
      }
      if (taken[fullness] == most_containers_per_batch || id >= round.last) next = fullness + 1;
      return !next;
    });
  }
  std::sort(candidates.begin(), candidates.end());
  std::vector<std::uint64_t> due(std::min(candidates.size(), most_containers_per_batch));
  for (std::size_t i = 0; i < due.size(); ++i) due[i] = candidates[i].second;
  return due;
}

bool Mover::step(Round& round) {
  std::vector<Rewrite> batch;
  std::uint64_t blocks = 0;
  std::size_t tried = 0;
  for (const std::uint64_t number : find_due(round)) {
    const ContainerId id = format::container_in(number);
    ContainerClaims::Claim claim = parts_.claims.try_claim(id);
    // Another job may have dealt with it since the scan began.
    if (!claim || !parts_.metadata.get(format::key(queue_, number))) continue;
    ++tried;
    try {
      Rewrite rewrite(parts_, workspace_, std::move(claim));
      const Outcome outcome = move(rewrite, round);
      // This batch's commit may make room. Otherwise it is passed over, since a smaller one may fit.
      if (outcome == Outcome::no_room && !batch.empty()) break;
      (outcome == Outcome::no_room ? round.refused[queue_] : round.moved).insert(id);
      blocks += rewrite.live_blocks();
      if (outcome == Outcome::done) batch.push_back(std::move(rewrite));
    } catch (const Error& error) {
      parts_.failure.require_writable();
      round.note_problem(id, "move", error);
    }
    // On a full file system, what one move frees must be given back before the next takes more.
    if (blocks >= round.scope.blocks_per_step || space_.find_shortage()) break;
  }
  Rewrite::commit(parts_, batch, round);
  return tried > 0;
}

// In the order in which to try them. Within its own tier a move frees at least what it takes, so there it may
// pass the capacity.
std::vector<Placement> Mover::placements_for(const format::ContainerRecord& record) const {
  const Tier from = record.tier;
  std::vector<Placement> placements;
  if (from == Tier::fast && record.stage == Stage::pending) placements.push_back({Tier::fast, {}});
  // Emptying the fast tier must not use up the margin of a full file system.
  if (from == Tier::capacity || queue_ == Table::sparse || !space_.find_shortage())
    placements.push_back({Tier::capacity, {}});
  if (queue_ != Table::on_fast_tier)
    placements.insert(placements.end(), {{Tier::fast, {}}, {from, {.passes_capacity = true}}});
  return placements;
}

Mover::Outcome Mover::move(Rewrite& rewrite, Round& round) {
  const ContainerId id = rewrite.id();
  const format::ContainerRecord& record = rewrite.record();
  const MoveTarget target(space_, storage_, placements_for(record));
  const std::uint64_t most_blocks =
      std::min<std::uint64_t>(rewrite.live_blocks(), count_blocks(record.space()));
  if (!jam_.is_worth_reading(id, most_blocks, target.room_blocks())) return Outcome::no_room;

  // With compression off, a container keeps the mode that it has, so that a move never makes it larger.
  const bool is_pending = record.stage == Stage::pending;
  const Compression mode =
      is_pending || compression_ == Compression::none ? record.compression : compression_;
  const bool compresses = mode != Compression::none && rewrite.is_compressible();
  const bool must_move = queue_ != Table::uncompressed || record.tier == Tier::fast ||
                         rewrite.live_blocks() < record.laid_out_slots() * 7 / 8;
  if (compresses || must_move) {
    const std::uint64_t needed = rewrite.pack(compresses ? mode : Compression::none);
    if (needed == 0) return Outcome::needless;
    if (needed > target.room_blocks()) {
      jam_.note_misfit(id, needed);
      return Outcome::no_room;
    }
    if (!target.write(rewrite, needed, mode)) return Outcome::no_room;
    moved_blocks_ += needed;
    if (queue_ == Table::sparse) round.done.freed += std::max(count_blocks(record.space()), needed) - needed;
  } else {
    rewrite.note_tried(mode, record.effort);
  }
  const bool is_compressed_now = record.compression == Compression::none && mode != Compression::none;
  if (is_compressed_now || (record.tier == Tier::fast && !is_pending))
    round.done.backlog += rewrite.live_blocks();
  return Outcome::done;
}

}  // namespace slade::post
