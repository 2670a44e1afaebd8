#include "replication/retention.h"

#include <algorithm>
#include <chrono>
#include <set>

namespace slade::replication {
namespace {

using format::Maker;

// Of those that `replicate` has taken of its own accord, beside any that are pinned.
constexpr std::size_t kept_of_replication = 3;

// `length` is a place in Retention::period_names.
std::uint64_t period_of(std::uint64_t time, std::size_t length) {
  constexpr std::uint64_t days_from_monday_to_first_day = 3;
  const std::uint64_t hours = time / 3600;
  const std::uint64_t days = hours / 24;
  const std::chrono::year_month_day date{std::chrono::sys_days(std::chrono::days(days % 1'000'000))};
  const auto months =
      static_cast<std::uint64_t>(static_cast<int>(date.year())) * 12 + static_cast<unsigned>(date.month());
  return std::array{hours, days, (days + days_from_monday_to_first_day) / 7, months}.at(length);
}

// An earlier volume of the same name may have left snapshots, which this one's rules are not for.
bool is_of(const format::VolumeRecord& snapshot, const format::VolumeRecord& volume) {
  return snapshot.was_received ? snapshot.lineage.family == volume.lineage.family
                               : snapshot.lineage.taker == volume.lineage.own;
}

}  // namespace

bool is_snapshot_due(const format::VolumeRecord& volume, std::span<const format::VolumeRecord> history,
                     std::uint64_t now) {
  if (!volume.policy.keep || volume.policy.is_replica) return false;
  const auto& counts = volume.policy.keep.counts;
  const auto last = std::find_if(history.rbegin(), history.rend(), [&](const format::VolumeRecord& each) {
    return each.maker == Maker::schedule && is_of(each, volume);
  });
  if (last == history.rend()) return true;
  for (std::size_t length = 0; length < counts.size(); ++length) {
    if (counts.at(length) > 0 && period_of(last->created_at, length) != period_of(now, length)) return true;
  }
  return false;
}

std::vector<std::size_t> find_expired(const format::VolumeRecord& volume,
                                      std::span<const format::VolumeRecord> history) {
  const format::Retention& keep = volume.policy.keep;
  std::array<std::set<std::uint64_t>, format::Retention::period_names.size()> kept_periods;
  std::size_t of_replication = 0;
  std::vector<std::size_t> expired;
  for (std::size_t place = history.size(); place-- > 0;) {
    const format::VolumeRecord& each = history[place];
    if (each.maker == Maker::person || !is_of(each, volume)) continue;
    bool is_kept = !keep;
    if (each.maker == Maker::replication && !each.was_received) {
      is_kept = ++of_replication <= kept_of_replication;
    } else {
      for (std::size_t length = 0; length < kept_periods.size(); ++length) {
        std::set<std::uint64_t>& periods = kept_periods.at(length);
        if (periods.size() < keep.counts.at(length) &&
            periods.insert(period_of(each.created_at, length)).second)
          is_kept = true;
      }
    }
    if (!is_kept) expired.push_back(place);
  }
  return expired;
}

}  // namespace slade::replication
