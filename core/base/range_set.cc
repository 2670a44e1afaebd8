#include "core/base/range_set.h"

#include <algorithm>

#include "core/base/error.h"

namespace slade {

void RangeSet::insert(Range range) {
  if (range.count == 0) return;
  size_ += range.count;
  auto next = runs_.lower_bound(range.first);
  invariant(next == runs_.end() || next->first >= range.end(), "nothing is freed twice");
  if (next != runs_.end() && next->first == range.end()) {
    range.count += next->second;
    next = runs_.erase(next);
  }
  if (next != runs_.begin()) {
    auto& [first, count] = *std::prev(next);
    invariant(first + count <= range.first, "nothing is freed twice");
    if (first + count == range.first) {
      count += range.count;
      return;
    }
  }
  runs_.emplace_hint(next, range.first, range.count);
}

void RangeSet::erase(Range range) {
  auto run = runs_.upper_bound(range.first);
  if (run != runs_.begin()) --run;
  while (run != runs_.end() && run->first < range.end()) {
    const Range whole{run->first, run->second};
    if (whole.end() <= range.first) {
      ++run;
      continue;
    }
    run = runs_.erase(run);
    size_ -= std::min(whole.end(), range.end()) - std::max(whole.first, range.first);
    if (whole.first < range.first) runs_.emplace_hint(run, whole.first, range.first - whole.first);
    if (whole.end() > range.end()) runs_.emplace_hint(run, range.end(), whole.end() - range.end());
  }
}

bool RangeSet::contains(std::uint64_t number) const {
  const auto next = runs_.upper_bound(number);
  return next != runs_.begin() && number - std::prev(next)->first < std::prev(next)->second;
}

bool RangeSet::overlaps(Range range) const {
  const auto next = runs_.lower_bound(range.first);
  return contains(range.first) || (next != runs_.end() && next->first < range.end());
}

std::optional<RangeSet::Range> RangeSet::take_exactly(std::uint64_t count) {
  const auto fit =
      std::find_if(runs_.begin(), runs_.end(), [&](const auto& run) { return run.second >= count; });
  if (fit == runs_.end()) return std::nullopt;
  const Range taken{fit->first, count};
  erase(taken);
  return taken;
}

RangeSet::Range RangeSet::take_up_to(std::uint64_t count) {
  if (const std::optional<Range> whole = take_exactly(count)) return *whole;
  const Range taken{runs_.begin()->first, runs_.begin()->second};
  erase(taken);
  return taken;
}

}  // namespace slade
