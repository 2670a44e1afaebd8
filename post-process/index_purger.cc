#include "post-process/index_purger.h"

#include <algorithm>

#include "core/base/error.h"
#include "core/base/log.h"

namespace slade::post {
namespace {

// Looking an entry up costs more than compacting this many.
constexpr std::uint64_t compacted_per_look_up = 16;
constexpr std::uint64_t least_purged_containers = 16;
constexpr std::chrono::seconds time_between_counts{1};
constexpr int rest_per_time_counting = 100;
constexpr std::chrono::minutes time_after_failed_purge{10};
// The filter has a copy.
constexpr std::size_t bytes_per_dead_run = 2 * std::size_t{64};
// Guests' flushes wait behind a commit, so it is kept short.
constexpr std::uint64_t unindexed_per_commit = 4096;

}  // namespace

std::uint64_t IndexPurger::least_purged() const {
  const format::Usage usage = parts_.totals.usage();
  const std::uint64_t indexed = usage.stored + usage.orphans - std::min(usage.stored, usage.pending);
  return std::max(least_purged_containers, indexed / container_slots / compacted_per_look_up);
}

RangeSet IndexPurger::find_dead(std::uint64_t most) const {
  RangeSet dead;
  parts_.metadata.scan(format::Table::retired, 0, [&](std::uint64_t id, std::string_view /*domain*/) {
    dead.insert({id, 1});
    return dead.size() < most && dead.runs().size() < parts_.memory.journal / 4 / bytes_per_dead_run;
  });
  return dead;
}

bool IndexPurger::is_due() {
  const Clock::Time now = parts_.clock.now();
  {
    const Lock lock(mutex_);
    if (now < retries_at_) return false;
    if (now < looks_again_at_) return is_due_;
    looks_again_at_ = now + time_between_counts;
  }
  const std::uint64_t least = least_purged();
  const bool has_enough = find_dead(least).size() == least;
  const Lock lock(mutex_);
  looks_again_at_ = std::max(looks_again_at_, now + rest_per_time_counting * (parts_.clock.now() - now));
  return is_due_ = has_enough;
}

void IndexPurger::purge_if_due() {
  const Lock turn(purging_);
  const auto look_again = [this](bool has_failed) {
    const Lock lock(mutex_);
    looks_again_at_ = {};
    if (has_failed) retries_at_ = parts_.clock.now() + time_after_failed_purge;
  };
  look_again(false);
  if (is_due()) look_again(!purge());
}

bool IndexPurger::purge() {
  if (parts_.storage.shortage()) return false;
  const RangeSet dead = find_dead(UINT64_MAX);
  try {
    // A copy of the metadata that is kept elsewhere has the entries until its next checkpoint.
    if (!parts_.metadata.purge_index(dead, is_cancelled_) || !parts_.sink.checkpoint()) return false;
  } catch (const Error& error) {
    log::warning("dead entries leave the index one by one for now: {}", error.what());
    return false;
  }
  std::uint64_t count = 0;
  for (const auto& [first, length] : dead.runs()) {
    for (std::uint64_t id = first; id < first + length; ++id) {
      parts_.failure.require_writable();
      parts_.journal.begin()->note_unindexed(ContainerId{id});
      if (++count % unindexed_per_commit == 0) parts_.journal.commit_blocking();
    }
  }
  parts_.journal.commit_blocking();
  return true;
}

}  // namespace slade::post
