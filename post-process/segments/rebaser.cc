#include "post-process/segments/rebaser.h"

#include <algorithm>

namespace slade::post {
namespace {

using namespace std::chrono_literals;

constexpr auto least_time_between_rebasing = 10s;
constexpr auto most_time_between_rebasing = 24h;
constexpr auto retry_skipped_rebasing_after = 1h;
constexpr std::size_t most_remembered_containers = 16 * kib;
constexpr int rest_per_time_rebasing = 4;
// A pass waits for one new orphan for each so many deltas.
constexpr std::uint64_t deltas_per_awaited_orphan = 64;
// What looking at a container counts as, in a step's blocks.
constexpr std::uint64_t blocks_per_container_look = 64;

constexpr std::uint64_t orphans_metadata_bytes = 80;
// A delta that has less than this of orphans to itself is left as it is.
constexpr double least_share_of_orphans = 0.25;
// Deltas under this share of their blocks' own size are close copies of their bases.
constexpr std::uint64_t close_copy_divisor = 4;
// Of two close copies, the second is as well off with the first for its base. Each further one would grow.
constexpr double copies_worth_rebasing = 2.5;

}  // namespace

bool Rebaser::is_worth_a_pass() {
  const format::Usage usage = totals_.usage();
  const Clock::Time now = parts_.clock.now();
  if (!pass_ended_) pass_ended_ = now;
  settled_orphans_ = std::min(settled_orphans_, usage.orphans);
  const Clock::Time::duration rested = now - *pass_ended_;
  if (rested >= (has_skipped_ ? retry_skipped_rebasing_after : most_time_between_rebasing))
    return usage.orphans > 0;
  return rested >= least_time_between_rebasing && rested >= rest_per_time_rebasing * pass_took_ &&
         usage.orphans > settled_orphans_ + usage.deltas / deltas_per_awaited_orphan;
}

void Rebaser::start_over() {
  orphans_at_pass_start_ = totals_.usage().orphans;
  next_ = orphans_at_pass_start_ > 0 ? std::optional<std::uint64_t>(0) : std::nullopt;
  pass_began_ = parts_.clock.now();
  has_rebased_ = false;
  has_skipped_ = false;
}

// What a pass has stored afresh leaves the remaining deltas larger shares, so another may follow.
void Rebaser::end_pass() {
  pass_ended_ = parts_.clock.now();
  pass_took_ = *pass_ended_ - pass_began_;
  settled_orphans_ = has_rebased_ ? 0 : orphans_at_pass_start_;
}

bool Rebaser::step(Round& round) {
  if (!next_ && is_worth_a_pass()) start_over();
  if (!next_) return false;
  std::vector<ContainerId> ids;
  // A failure of anything but one container ends the pass.
  const std::uint64_t from = *std::exchange(next_, std::nullopt);
  parts_.metadata.scan(format::Table::has_deltas, from,
                       [&](std::uint64_t number, std::string_view /*value*/) {
                         ids.push_back(ContainerId{number});
                         return ids.size() * blocks_per_container_look < round.scope.blocks_per_step;
                       });
  if (ids.empty()) end_pass();
  std::uint64_t work = 0;
  for (auto id = ids.begin(); id != ids.end() && work < round.scope.blocks_per_step; ++id) {
    next_ = raw(*id) + 1;
    work += blocks_per_container_look;
    try {
      if (round.passed_over.contains(*id)) continue;
      if (const Choice choice = choose(*id); !choice.slots.empty()) work += rebase(*id, choice, round);
    } catch (const Error& error) {
      parts_.failure.require_writable();
      round.note_problem(*id, "store afresh the deltas of", error);
    }
  }
  return true;
}

// It loads only the containers that have orphans.
Rebaser::Choice Rebaser::choose(ContainerId id) const {
  std::map<ContainerId, bool> has_orphans;
  std::map<BlockId, Orphan> orphans;
  const auto find_orphan = [&](BlockId base) -> Orphan* {
    const auto [home, is_new] = has_orphans.try_emplace(base.container());
    if (is_new)
      home->second =
          parts_.metadata.get(format::key(format::Table::has_orphans, base.container())).has_value();
    if (!home->second) return nullptr;
    if (const auto known = orphans.find(base); known != orphans.end()) return &known->second;
    const ContainerPtr container = parts_.containers.load(base.container());
    const Container::Role role = container->role_of(base.slot());
    if (!role.is_orphan) return nullptr;
    return &(orphans[base] = {container->stored_bytes_of(base.slot()) + orphans_metadata_bytes,
                              role.deltas_on_it});
  };

  Choice choice;
  const std::optional<std::string> list = parts_.metadata.get(format::key(format::Table::deltas, id));
  for (const auto& [slot, bases] : format::decode_deltas(list.value_or(""))) {
    std::vector<Orphan*> own;
    double share = 0;
    for (const BlockId base : bases) {
      Orphan* const orphan = find_orphan(base);
      if (orphan == nullptr) continue;
      own.push_back(orphan);
      share += 1 / static_cast<double>(orphan->deltas);
    }
    if (share < least_share_of_orphans) continue;
    choice.slots.insert(slot);
    for (Orphan* const orphan : own) ++orphan->chosen_deltas;
  }
  choice.orphans = std::move(orphans);
  return choice;
}

// Each delta answers for an equal part of an orphan. A close copy may answer for its twin's part too, since
// that will follow it at no cost. While room is short, nothing may grow for the sake of what others may free
// later.
double Rebaser::expect_freed_bytes(const Choice& choice, bool are_close_copies, bool is_short) const {
  const double copies = are_close_copies && searcher_.is_enabled() ? copies_worth_rebasing : 1;
  double bytes = 0;
  for (const auto& [id, orphan] : choice.orphans) {
    if (is_short && orphan.chosen_deltas < orphan.deltas) continue;
    const double part =
        copies * static_cast<double>(orphan.chosen_deltas) / static_cast<double>(orphan.deltas);
    bytes += static_cast<double>(orphan.bytes) * std::min(part, 1.0);
  }
  return bytes;
}

std::uint64_t Rebaser::rebase(ContainerId id, const Choice& choice, Round& round) {
  const bool is_short = space_.is_short();
  const double at_best = expect_freed_bytes(choice, true, is_short);
  if (is_short && 2 * at_best < expect_freed_bytes(choice, true, false)) {
    round.refused[format::Table::has_orphans].insert(id);
    has_skipped_ = true;
  }
  const auto known = not_worth_it_.find(id);
  if (at_best == (known == not_worth_it_.end() ? 0 : known->second)) return 0;
  ContainerClaims::Claim claim = parts_.claims.try_claim(id);
  if (!claim || parts_.is_too_hot(id, round) || round.has_given_up(format::Table::has_deltas)) {
    has_skipped_ = true;
    return 0;
  }
  Rewrite rewrite(parts_, searcher_.workspace(), std::move(claim));
  if (!rewrite.container().summary().can_give_up_blocks || !rewrite.read()) return 0;
  const format::ContainerRecord& record = rewrite.record();
  auto [found, bases] = searcher_.search(
      rewrite, [&](Slot slot, bool is_delta) { return is_delta && choice.slots.contains(slot); });
  std::uint64_t live_bytes = 0;
  std::uint64_t chosen_bytes = 0;
  for (const BlockId each : rewrite.live_ids()) {
    const std::uint32_t bytes = rewrite.container().stored_bytes_of(each.slot());
    live_bytes += bytes;
    if (!choice.slots.contains(each.slot())) continue;
    chosen_bytes += bytes;
    rewrite.drop_delta(each.slot());
  }
  rewrite.add_deltas(std::move(found.deltas), std::move(bases));
  rewrite.end_search(std::move(found.anchors));

  const format::Compression compression = searcher_.compression_for(record);
  const std::uint64_t needed = rewrite.pack(compression, record.effort);
  const std::uint64_t growth = std::max(searcher_.workspace().packed_bytes(), live_bytes) - live_bytes;
  const bool are_close_copies = chosen_bytes * close_copy_divisor < growth + chosen_bytes;
  // Orphans become free space only by compaction, whose reserve this must therefore leave alone.
  const MoveTarget target(space_, storage_, {{format::Tier::capacity, as_guest}});
  if (static_cast<double>(growth) >= expect_freed_bytes(choice, are_close_copies, is_short)) {
    if (not_worth_it_.size() >= most_remembered_containers) not_worth_it_.erase(not_worth_it_.begin());
    not_worth_it_[id] = at_best;
  } else if (target.write(rewrite, needed, compression)) {
    Rewrite::commit(parts_, {&rewrite, 1}, round);
    moved_blocks_ += needed;
    has_rebased_ = true;
  } else {
    round.refused[format::Table::has_deltas].insert(id);
    has_skipped_ = true;
  }
  return rewrite.live_blocks();
}

}  // namespace slade::post
