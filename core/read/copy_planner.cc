#include "core/read/copy_planner.h"

#include <algorithm>
#include <numeric>
#include <set>
#include <utility>

#include "core/device/space_allocator.h"
#include "core/read/reminiscence.h"

namespace slade {
namespace {

// Of a reader's time. The promise is 5 %, and the rest is for errors of the estimate.
constexpr DiskTicks copying_percent = 3;
constexpr DiskTicks least_allowance_after_leaving = 4 * CopyPlanner::seek_on_hdd;
constexpr int most_pruning_passes = 4;

using Visits = std::span<const CopyPlanner::Visit>;

bool is_from_copy(const CopyPlanner::Need& need) {
  return need.copy != ContainerId{};
}

std::vector<Extent> original_places(const CopyPlanner::Visit& visit, bool uses_copies) {
  std::vector<Extent> places;
  for (const CopyPlanner::Need& need : visit) {
    if (!uses_copies || !is_from_copy(need)) places.push_back(need.original);
  }
  return places;
}

std::map<ContainerId, std::vector<Extent>> copy_places(Visits visits) {
  std::map<ContainerId, std::vector<Extent>> places;
  for (const CopyPlanner::Visit& visit : visits) {
    for (const CopyPlanner::Need& need : visit) {
      if (is_from_copy(need)) places[need.copy].push_back(need.copy_place);
    }
  }
  return places;
}

DiskTime after_round(DiskTime time, Visits visits) {
  for (auto& [copy, places] : copy_places(visits)) time.add(std::move(places));
  for (const CopyPlanner::Visit& visit : visits) time.add(original_places(visit, true));
  return time;
}

void use_originals(CopyPlanner::Visit& visit) {
  for (CopyPlanner::Need& need : visit) need.copy = {};
}

// For each visit, whether it has all its copies, and new ones would lie no closer together. If these are not
// worth reading, neither would those be.
std::vector<bool> find_well_copied(Visits visits) {
  std::vector<bool> is_copied;
  std::set<ContainerId> containers;
  std::size_t blocks = 0;
  for (const CopyPlanner::Visit& visit : visits) {
    is_copied.push_back(std::ranges::all_of(visit, is_from_copy));
    if (!is_copied.back()) continue;
    for (const CopyPlanner::Need& need : visit) containers.insert(need.copy);
    blocks += visit.size();
  }
  constexpr std::size_t least_size = container_slots / 4;
  return containers.size() <= 1 + blocks / least_size ? is_copied : std::vector<bool>(visits.size());
}

}  // namespace

void CopyPlanner::plan_round(std::span<Visit> visits) {
  const std::vector<bool> is_well_copied = find_well_copied(visits);
  choose_sources(visits);
  if (std::exchange(has_written_, false)) {
    DiskTime displaced = reads_;
    displaced.lose_heads();
    returns_ += after_round(displaced, visits).busiest() - after_round(reads_, visits).busiest();
    writes_.lose_heads();
  }
  for (auto& [copy, places] : copy_places(visits)) reads_.add(std::move(places));
  std::vector<std::vector<Extent>> originals;
  for (const Visit& visit : visits) originals.push_back(original_places(visit, true));
  const std::vector<DiskTicks> savings = reads_.add_each(std::move(originals));

  candidates_.clear();
  for (std::size_t i = 0; i < visits.size(); ++i) {
    Candidate candidate{{}, savings[i]};
    for (const Need& need : visits[i]) {
      if (!is_from_copy(need) && need.original.blocks > 0) candidate.ids.push_back(need.id);
    }
    // Each block is written once, and read once.
    if (is_poorly_used(visits[i].size()) && !is_well_copied[i] && !candidate.ids.empty() &&
        candidate.saving > 2 * std::ssize(candidate.ids))
      candidates_.push_back(std::move(candidate));
  }
}

// Copy containers that lie side by side share a seek, and one visit may need several to be spared. So it
// starts from all the copies, prunes them, and keeps the best choice that it has met.
void CopyPlanner::choose_sources(std::span<Visit> visits) const {
  if (std::ranges::none_of(visits, [](const Visit& each) { return std::ranges::any_of(each, is_from_copy); }))
    return;
  std::vector<Visit> trial(visits.begin(), visits.end());
  std::ranges::for_each(visits, use_originals);
  DiskTime best = after_round(reads_.from_here(), visits);
  for (int pass = 0; pass < most_pruning_passes; ++pass) {
    const DiskTime time = after_round(reads_.from_here(), trial);
    if (time.total() < best.total() && time.busiest() <= best.busiest()) {
      best = time;
      std::ranges::copy(trial, visits.begin());
    }
    if (!drop_losing_copies(trial)) break;
  }
}

// Gives up the copies that do not shorten their visit, and the copy containers that cost more than their
// share of what the visits gain. Returns whether there were any.
bool CopyPlanner::drop_losing_copies(std::span<Visit> visits) const {
  const auto time_alone = [this](std::vector<Extent> places) {
    DiskTime time(disks_.seek);
    time.add(std::move(places));
    return time.total();
  };
  bool has_dropped = false;
  std::map<ContainerId, double> gains;
  for (Visit& visit : visits) {
    const std::int64_t copied = std::ranges::count_if(visit, is_from_copy);
    if (copied == 0) continue;
    const DiskTicks gain =
        time_alone(original_places(visit, false)) - time_alone(original_places(visit, true));
    if (gain <= copied) {
      use_originals(visit);
      has_dropped = true;
    }
    for (const Need& need : visit) {
      if (is_from_copy(need)) gains[need.copy] += static_cast<double>(gain) / static_cast<double>(copied);
    }
  }
  std::set<ContainerId> losing;
  for (auto& [copy, places] : copy_places(visits)) {
    if (gains[copy] <= static_cast<double>(time_alone(std::move(places)))) losing.insert(copy);
  }
  for (Visit& visit : visits) {
    for (Need& need : visit) {
      if (losing.contains(need.copy)) need.copy = {};
    }
  }
  return has_dropped || !losing.empty();
}

DiskTicks CopyPlanner::allowance() const {
  return std::max(reads_.busiest() * copying_percent / 100, has_left_ ? least_allowance_after_leaving : 0) -
         returns_;
}

std::vector<std::vector<BlockId>> CopyPlanner::take_victims() {
  std::vector<std::size_t> best_first(candidates_.size());
  std::iota(best_first.begin(), best_first.end(), 0);
  std::ranges::stable_sort(best_first, [this](std::size_t a, std::size_t b) {
    return candidates_[a].saving * std::ssize(candidates_[b].ids) >
           candidates_[b].saving * std::ssize(candidates_[a].ids);
  });
  constexpr auto stripe = static_cast<std::int64_t>(SpaceAllocator::stripe_blocks);
  const std::int64_t room = (allowance() - writes_.busiest() - disks_.seek) / stripe * stripe * disks_.count;
  std::set<std::size_t> chosen;
  std::int64_t blocks = 0;
  DiskTicks saving = 0;
  for (const std::size_t i : best_first) {
    if (blocks + std::ssize(candidates_[i].ids) > room) continue;
    chosen.insert(i);
    blocks += std::ssize(candidates_[i].ids);
    saving += candidates_[i].saving;
  }
  // The very next reader must win back the time of the writing, after it has read the copies.
  const DiskTicks one_pass = blocks + disks_.seek * std::min(disks_.count, (blocks + stripe - 1) / stripe);
  if (saving <= 2 * one_pass) return {};
  std::vector<std::vector<BlockId>> victims;
  victims.reserve(chosen.size());
  for (const std::size_t i : chosen) victims.push_back(std::exchange(candidates_[i].ids, {}));
  std::erase_if(candidates_, [](const Candidate& each) { return each.ids.empty(); });
  return victims;
}

bool CopyPlanner::try_spend(std::span<const Extent> extents) {
  DiskTime after = writes_;
  after.add({extents.begin(), extents.end()});
  if (after.busiest() > allowance()) return false;
  writes_ = std::move(after);
  has_written_ = true;
  return true;
}

}  // namespace slade
