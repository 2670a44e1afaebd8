#include "core/container/slot_references.h"

#include <algorithm>
#include <utility>

#include "core/base/error.h"

namespace slade {
namespace {

// Well below the limits. A block with more references is stored once more instead.
constexpr std::uint64_t most_counted = SlotReferences::count_limit / 2;
constexpr std::uint64_t most_holds = std::uint64_t{1} << 23;

}  // namespace

SlotReferences::SlotReferences(ContainerId id, std::uint32_t slots, std::string_view counts,
                               std::string_view forwards)
    : forwards_(forwards.empty() ? 0 : slots) {
  users_.grow_to(slots);
  std::array<std::uint64_t, format::count_cells> counted{};
  format::apply_additions(counts, counted);
  format::apply_assignments(forwards, forwards_);
  for (const Slot slot : IdRange<Slot>(container_slots)) {
    const std::uint64_t users = counted[raw(slot)];
    const std::uint64_t deltas = counted[container_slots + raw(slot)];
    if (std::max(users, deltas) >= (has(slot) ? count_limit : 1))
      throw Error(Cause::damage, "the records of container {} contradict each other", raw(id));
    if (!has(slot)) continue;
    users_.set(slot, users);
    if (deltas > 0) {
      deltas_.grow_to(slots);
      deltas_.set(slot, deltas);
    }
    tally(slot, +1);
  }
}

std::uint64_t SlotReferences::Counts::of(Slot slot) const {
  const std::uint8_t small = raw(slot) < size() ? small_[raw(slot)] : 0;
  return small < UINT8_MAX ? small : large_.at(slot);
}

void SlotReferences::Counts::set(Slot slot, std::uint64_t count) {
  std::uint8_t& small = small_[raw(slot)];
  if (count >= UINT8_MAX) {
    large_[slot] = count;
  } else if (small == UINT8_MAX) {
    large_.erase(slot);
  }
  small = static_cast<std::uint8_t>(std::min<std::uint64_t>(count, UINT8_MAX));
}

std::size_t SlotReferences::Counts::heap_bytes() const {
  constexpr std::size_t bytes_per_large_count = 64;
  return small_.capacity() + large_.size() * bytes_per_large_count;
}

std::size_t SlotReferences::heap_bytes() const {
  return users_.heap_bytes() + deltas_.heap_bytes() + slots_holds_.capacity() * sizeof(std::uint32_t) +
         forwards_.capacity() * sizeof(std::uint64_t);
}

void SlotReferences::take_hold(Slot slot) {
  if (raw(slot) >= slots_holds_.size()) slots_holds_.resize(size());
  ++slots_holds_[raw(slot)];
  ++holds_;
}

void SlotReferences::tally(Slot slot, int sign) {
  const auto step = static_cast<std::uint32_t>(sign);
  if (is_forward(slot)) {
    forward_slots_ += step;
    if (!is_counted(slot)) uncounted_forwards_ += step;
  } else if (is_counted(slot)) {
    stored_slots_ += step;
    if (is_base(slot)) base_slots_ += step;
    if (!has_users(slot)) orphans_ += step;
    ++stored_version_;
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
  users_.grow_to(size() + 1);
  take_hold(Slot{size() - 1});
  return Slot{size() - 1};
}

bool SlotReferences::try_hold(Slot slot) {
  if (!is_alive(slot) || std::max(users_.of(slot), deltas_.of(slot)) >= most_counted ||
      holds_of(slot) >= most_holds)
    return false;
  add_hold(slot);
  return true;
}

void SlotReferences::add_hold(Slot slot) {
  invariant(is_alive(slot), "a dead slot stays dead");
  take_hold(slot);
}

void SlotReferences::drop_hold(Slot slot) {
  invariant(holds_of(slot) > 0, "a dropped hold exists");
  --slots_holds_[raw(slot)];
  if (--holds_ == 0) slots_holds_ = std::vector<std::uint32_t>();
}

void SlotReferences::add(format::Cell addition) {
  const Slot slot = format::slot_in(addition);
  Counts& counts = format::kind_in(addition) == format::Reference::user ? users_ : deltas_;
  tally(slot, -1);
  counts.grow_to(size());
  counts.set(slot, counts.of(slot) + addition.value);
  tally(slot, +1);
}

void SlotReferences::turn_hold_into_count(Slot slot, format::Reference kind) {
  drop_hold(slot);
  add(format::addition(slot, +1, kind));
}

bool SlotReferences::can_change_count(format::Cell addition) const {
  const Slot slot = format::slot_in(addition);
  return is_alive(slot) && count_of(slot, format::kind_in(addition)) + addition.value < count_limit;
}

void SlotReferences::change_count(format::Cell addition) {
  invariant(can_change_count(addition), "a dead slot stays dead");
  add(addition);
}

void SlotReferences::forward(Slot slot, BlockId target) {
  invariant(is_alive(slot) && !is_forward(slot), "a slot becomes a forward once, while it lives");
  tally(slot, -1);
  forwards_.resize(size());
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
