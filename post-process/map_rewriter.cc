#include "post-process/map_rewriter.h"

#include <algorithm>

#include "core/base/error.h"

namespace slade::post {
namespace {

using namespace std::chrono_literals;

// A pass reads every leaf, so it waits until it can deal with one container for each so many leaves.
constexpr std::uint64_t leaves_per_queued = 64;
constexpr std::uint64_t least_queued = 8;
constexpr auto least_time_between_passes = 10s;
constexpr int rest_per_time_in_pass = 4;
// What a pass could not deal with may have been hot, or have lacked room.
constexpr auto try_the_rest_again_after = 1h;
// However little waits, since chains of forwards grow until a pass resolves them.
constexpr auto most_time_between_passes = 24h;

// What reading a leaf counts as, in a step's blocks.
constexpr std::uint64_t blocks_per_leaf_read = 16;
constexpr std::size_t bytes_per_queued = 20;
constexpr std::size_t most_waiting_cells = 16 * kib;

}  // namespace

bool MapRewriter::is_worth_a_pass() {
  const format::Usage usage = maps_.totals.usage();
  const Clock::Time now = parts_.clock.now();
  if (!last_pass_ended_) last_pass_ended_ = now;
  const Clock::Time::duration rested = now - *last_pass_ended_;
  left_by_last_pass_ = rested < try_the_rest_again_after ? std::min(left_by_last_pass_, usage.rewritable) : 0;
  if (rested >= most_time_between_passes) return usage.rewritable > 0;
  const std::uint64_t leaves = std::max(usage.logical, usage.stored) / BlockMap::leaf_blocks;
  const bool has_more = next_queued_ > 0;
  return rested >= least_time_between_passes && rested >= rest_per_time_in_pass * last_pass_took_ &&
         (has_more ||
          usage.rewritable >= left_by_last_pass_ + std::max(least_queued, leaves / leaves_per_queued));
}

void MapRewriter::start_over() {
  pass_.reset();
  Pass pass{{maps_, MapWalker::Maps::all, memory_.journal / 16}, parts_.clock.now()};
  const std::size_t most = memory_.journal / 8 / bytes_per_queued;
  parts_.metadata.scan(format::Table::rewritable, std::exchange(next_queued_, 0),
                       [&](std::uint64_t id, auto) {
                         pass.queued.insert(ContainerId{id});
                         if (pass.queued.size() >= most) next_queued_ = id + 1;
                         return next_queued_ == 0;
                       });
  if (!pass.queued.empty()) pass_.emplace(std::move(pass));
}

bool MapRewriter::step(Round& round) {
  if (!pass_ && is_worth_a_pass()) start_over();
  if (!pass_) return false;
  for (std::uint64_t work = 0; work < round.scope.blocks_per_step; work += blocks_per_leaf_read) {
    if (!pass_->walker.has_ended()) {
      if (const std::optional<MapWalker::Leaf> leaf = pass_->walker.next()) work += visit(*leaf, round);
    } else if (!pass_->gatherings.empty()) {
      work += gather(pass_->gatherings.begin()->first, round);
    } else {
      end_pass();
      return true;
    }
  }
  repointer_.commit();
  return true;
}

void MapRewriter::end_pass() {
  last_pass_ended_ = parts_.clock.now();
  last_pass_took_ = *last_pass_ended_ - pass_->began;
  const absl::flat_hash_set<ContainerId> taken_on = std::move(pass_->queued);
  pass_.reset();
  repointer_.commit();
  parts_.journal.commit_blocking();
  const auto queued = static_cast<std::uint64_t>(std::ranges::count_if(taken_on, [this](ContainerId id) {
    return parts_.metadata.get(format::key(format::Table::rewritable, id)).has_value();
  }));
  const bool is_stuck = 2 * queued > taken_on.size();
  left_by_last_pass_ = is_stuck ? queued : 0;
}

std::uint64_t MapRewriter::visit(const MapWalker::Leaf& leaf, Round& round) {
  Resolver resolver(parts_.containers);
  std::uint64_t work = 0;
  for (std::uint32_t index = 0; index < leaf.cells.size(); ++index) {
    const BlockId named(leaf.cells[index]);
    if (!pass_->queued.contains(named.container())) continue;
    try {
      work += visit({leaf.volume, leaf.first + index, named}, resolver, round);
    } catch (const Error& error) {
      parts_.failure.require_writable();
      pass_->queued.erase(named.container());
      round.note_problem(named.container(), "empty", error);
    }
  }
  return work;
}

std::uint64_t MapRewriter::visit(Cell cell, Resolver& resolver, Round& round) {
  const Resolver::Resolved found = resolver.resolve_blocking(cell.named);
  const BlockId id = found.id;
  if (!found.container) return 0;
  const Container::Summary home = found.container->summary();
  if (!home.is_thin || !pass_->queued.contains(id.container()) ||
      found.container->role_of(id.slot()).deltas_on_it > 0) {
    if (id == cell.named) return 0;
    repointer_.add(cell.volume, cell.block, cell.named);
    return 1;
  }

  Gathering& gathering = pass_->gatherings[home.origin];
  gathering.wish.domain = cell.volume->domain();
  gathering.wish.origin = home.origin;
  if (gathering.blocks.insert(id.packed()).second) gathering.wish.ids.push_back(id);
  gathering.sources.insert(id.container());
  gathering.cells.push_back(std::move(cell));
  ++pass_->waiting_cells;
  if (gathering.blocks.size() == container_slots || gathering.sources.size() >= relocator_.most_sources())
    return gather(home.origin, round);
  if (pass_->waiting_cells < most_waiting_cells) return 0;
  const auto largest = std::ranges::max_element(pass_->gatherings, {},
                                                [](const auto& each) { return each.second.cells.size(); });
  return gather(largest->first, round);
}

std::uint64_t MapRewriter::gather(VolumeId origin, Round& round) {
  Gathering gathering = std::move(pass_->gatherings.extract(origin).mapped());
  pass_->waiting_cells -= gathering.cells.size();
  const ContainerId first = gathering.wish.ids.front().container();
  std::uint64_t work = gathering.cells.size();
  try {
    work += relocator_.relocate(std::move(gathering.wish), round);
    for (const Cell& cell : gathering.cells) repointer_.add(cell.volume, cell.block, cell.named);
  } catch (const Error& error) {
    parts_.failure.require_writable();
    round.note_problem(first, "gather the blocks that belong with those of", error);
  }
  return work;
}

}  // namespace slade::post
