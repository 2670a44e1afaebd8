#include "core/container/slot_references.h"

#include <algorithm>
#include <utility>

#include "core/base/error.h"

namespace slade {
namespace {

// Half of what the fields can hold. A block with more references is stored once more instead.
constexpr std::uint64_t most_counted = SlotReferences::count_limit / 2;
constexpr std::uint64_t most_holds = std::uint64_t{1} << 23;

}  // namespace

SlotReferences::SlotReferences(ContainerId id, std::uint32_t slots, std::string_view counts,
                               std::string_view forwards)
    : slots_(slots), forwards_(forwards.empty() ? 0 : slots) {
  std::array<std::uint64_t, container_slots> counted{};
  format::apply_additions(counts, std::span(counted).first(slots));
  format::apply_assignments(forwards, forwards_);
  for (const Slot slot : IdRange<Slot>(slots)) {
    if (counted[raw(slot)] >= count_limit)
      throw Error(Cause::damage, "the records of container {} contradict each other", raw(id));
    slots_[raw(slot)].count = counted[raw(slot)];
    tally(slot, +1);
  }
}

void SlotReferences::tally(Slot slot, int sign) {
  const auto step = static_cast<std::uint32_t>(sign);
  if (is_forward(slot)) {
    forward_slots_ += step;
    if (!is_counted(slot)) uncounted_forwards_ += step;
  } else if (is_counted(slot)) {
    stored_slots_ += step;
  }
}

bool SlotReferences::needs_data() const {
  if (stored_slots_ > 0 || holds_ == 0) return stored_slots_ > 0;
  for (const Slot slot : IdRange<Slot>(size())) {
    if (is_alive(slot) && !is_forward(slot)) return true;
  }
  return false;
}

Slot SlotReferences::append() {
  invariant(size() < container_slots, "a full container takes no more blocks");
  slots_.push_back({.count = 0, .holds = 1});
  ++holds_;
  return Slot{size() - 1};
}

bool SlotReferences::try_hold(Slot slot) {
  if (!is_alive(slot) || slots_[raw(slot)].count >= most_counted || slots_[raw(slot)].holds >= most_holds)
    return false;
  add_hold(slot);
  return true;
}

void SlotReferences::add_hold(Slot slot) {
  invariant(is_alive(slot), "a dead slot stays dead");
  ++slots_[raw(slot)].holds;
  ++holds_;
}

void SlotReferences::drop_hold(Slot slot) {
  invariant(has(slot) && slots_[raw(slot)].holds > 0, "a dropped hold exists");
  --slots_[raw(slot)].holds;
  --holds_;
}

void SlotReferences::turn_hold_into_count(Slot slot) {
  drop_hold(slot);
  tally(slot, -1);
  ++slots_[raw(slot)].count;
  tally(slot, +1);
}

bool SlotReferences::change_count(Slot slot, std::int64_t change) {
  invariant(change > 0 ? is_alive(slot) : has(slot), "a dead slot stays dead");
  const std::uint64_t count = slots_[raw(slot)].count + static_cast<std::uint64_t>(change);
  if (count >= count_limit) return false;
  tally(slot, -1);
  slots_[raw(slot)].count = count;
  tally(slot, +1);
  return true;
}

void SlotReferences::forward(Slot slot, BlockId target) {
  invariant(is_alive(slot) && !is_forward(slot), "a slot becomes a forward once, while it lives");
  tally(slot, -1);
  forwards_.resize(slots_.size());
  forwards_[raw(slot)] = target.packed();
  tally(slot, +1);
}

std::vector<format::Cell> SlotReferences::take_dead_forwards() {
  std::vector<format::Cell> dead;
  for (const Slot slot : IdRange<Slot>(has_uncounted_forwards() ? size() : 0)) {
    if (!is_forward(slot) || is_alive(slot)) continue;
    tally(slot, -1);
    dead.push_back({raw(slot), std::exchange(forwards_[raw(slot)], 0)});
  }
  return dead;
}

}  // namespace slade
