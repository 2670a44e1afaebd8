#pragma once

#include <algorithm>
#include <map>
#include <string_view>
#include <vector>

#include "core/format/amendments.h"

namespace slade {

// Who refers to each slot of a container, and where the merged ones lead. Not thread-safe.
//
// A slot has two kinds of reference. Its *count* is changed only by commits, so it equals what is on disk. A
// *hold* is taken at once by whoever is about to refer to the slot, and the commit that records the reference
// turns it into a count. A slot with neither is dead for good.
//
// The count has two parts, one for each format::Reference. A slot that only deltas refer to is an *orphan*.
class SlotReferences {
 public:
  // Every count is below it.
  static constexpr std::uint64_t count_limit = std::uint64_t{1} << 40;

  SlotReferences() = default;
  // From the stored records. Throws Cause::damage.
  SlotReferences(ContainerId id, std::uint32_t slots, std::string_view counts, std::string_view forwards);

  [[nodiscard]] std::uint32_t size() const { return users_.size(); }
  // These accept any slot.
  [[nodiscard]] bool has(Slot slot) const { return raw(slot) < size(); }
  [[nodiscard]] bool is_alive(Slot slot) const { return is_counted(slot) || holds_of(slot) > 0; }
  [[nodiscard]] bool is_counted(Slot slot) const { return has_users(slot) || is_base(slot); }
  [[nodiscard]] bool has_users(Slot slot) const { return has(slot) && users_.is_positive(slot); }
  [[nodiscard]] bool is_base(Slot slot) const { return deltas_.is_positive(slot); }
  [[nodiscard]] std::uint64_t count_of(Slot slot, format::Reference kind) const {
    return (kind == format::Reference::user ? users_ : deltas_).of(slot);
  }
  // A hole unless the slot is a forward.
  [[nodiscard]] BlockId forward_of(Slot slot) const {
    return raw(slot) < forwards_.size() ? BlockId(forwards_[raw(slot)]) : BlockId();
  }
  [[nodiscard]] bool is_forward(Slot slot) const { return !forward_of(slot).is_hole(); }

  // Orphans are among these.
  [[nodiscard]] bool is_stored(Slot slot) const { return is_counted(slot) && !is_forward(slot); }
  [[nodiscard]] std::uint32_t stored_slots() const { return stored_slots_; }
  [[nodiscard]] std::uint32_t base_slots() const { return base_slots_; }
  [[nodiscard]] std::uint32_t orphans() const { return orphans_; }
  // It differs whenever the set of stored slots may have changed.
  [[nodiscard]] std::uint64_t stored_version() const { return stored_version_; }
  [[nodiscard]] bool has_forwards() const { return forward_slots_ > 0; }
  [[nodiscard]] bool has_uncounted_forwards() const { return uncounted_forwards_ > 0; }
  [[nodiscard]] bool has_holds() const { return holds_ > 0; }
  // Whether any slot that is not a forward is alive.
  [[nodiscard]] bool needs_data() const;
  [[nodiscard]] std::size_t heap_bytes() const;

  // The new slot starts with one hold.
  Slot append();
  // A slot that is dead, or has too many references, is refused.
  bool try_hold(Slot slot);
  void add_hold(Slot slot);
  void drop_hold(Slot slot);

  void turn_hold_into_count(Slot slot, format::Reference kind);
  // False for a gain by a dead slot, and if no count can be the result.
  [[nodiscard]] bool can_change_count(format::Cell addition) const;
  void change_count(format::Cell addition);
  void forward(Slot slot, BlockId target);
  // Removes the forwards that are dead, and returns what they pointed at.
  std::vector<format::Cell> take_dead_forwards();

 private:
  // A number for each slot. Most are small.
  class Counts {
   public:
    [[nodiscard]] std::uint32_t size() const { return static_cast<std::uint32_t>(small_.size()); }
    // Those past its size are zero.
    [[nodiscard]] bool is_positive(Slot slot) const { return raw(slot) < size() && small_[raw(slot)] > 0; }
    [[nodiscard]] std::uint64_t of(Slot slot) const;
    [[nodiscard]] std::size_t heap_bytes() const;
    void grow_to(std::uint32_t slots) { small_.resize(std::max(slots, size())); }
    void set(Slot slot, std::uint64_t count);

   private:
    std::vector<std::uint8_t> small_;  // the highest value stands for one of the next
    std::map<Slot, std::uint64_t> large_;
  };

  void add(format::Cell addition);
  [[nodiscard]] std::uint32_t holds_of(Slot slot) const {
    return raw(slot) < slots_holds_.size() ? slots_holds_[raw(slot)] : 0;
  }
  void take_hold(Slot slot);
  // Adds `sign` to each tally that the slot belongs in.
  void tally(Slot slot, int sign);

  Counts users_;
  // These three are empty while there are none.
  Counts deltas_;
  std::vector<std::uint32_t> slots_holds_;
  std::vector<std::uint64_t> forwards_;
  std::uint64_t stored_version_ = 0;
  std::uint32_t holds_ = 0;
  std::uint32_t stored_slots_ = 0;
  std::uint32_t base_slots_ = 0;
  std::uint32_t orphans_ = 0;
  std::uint32_t forward_slots_ = 0;
  std::uint32_t uncounted_forwards_ = 0;
};

}  // namespace slade
