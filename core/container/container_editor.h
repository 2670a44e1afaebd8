#pragma once

#include <optional>

#include "core/container/container.h"

namespace slade {

// The committer's view of a container: all that changes what is on disk of it. tools/check-layers keeps it
// from any other folder.
class ContainerEditor {
 public:
  struct NewSlots {
    std::vector<Fingerprint> fingerprints;
    std::vector<std::uint64_t> checksums;
    std::vector<Extent> extents;
  };

  explicit ContainerEditor(Container& container) : container_(container) {}

  NewSlots commit_slots(std::uint32_t count);
  // Blocks until the committed slots are on their devices. Throws if a write failed.
  void wait_for_writes();
  // The commit of those slots is durable.
  void forget_committed_fingerprints();
  // As wait_for_writes(), and then no more slots can come.
  void end_writing();
  void set_stage(format::ContainerRecord::Stage stage, std::uint32_t kept_duplicates = 0);
  void note_blocks_on_fast_tier();
  void note_surveyed(Day today);
  void note_searched();
  void note_deaths(std::uint64_t blocks, Clock::Time now);

  // These two end a hold that was handed to the journal, the first by turning it into a count.
  void gain(Slot slot, format::Reference kind = format::Reference::user);
  void drop_hold(Slot slot) { container_.drop_hold(slot); }
  // For references that copies of map pages have added, or that have gone. False if there is no such slot,
  // because its record was lost.
  bool change_count(format::Cell addition);
  // What was deferred when Container::deferrals() was `seen` has been applied. Returns whether that is all.
  bool end_deferral(std::uint64_t seen) { return container_.deferrals_.compare_exchange_strong(seen, 0); }
  // Does nothing, and returns false, if the slot has died.
  bool forward(Slot slot, BlockId target);
  // Removes the forwards that are dead, and returns what they pointed at.
  std::vector<format::Cell> take_dead_forwards();
  // Removes the deltas that have died, or have been relocated or healed, and returns them with their bases.
  std::vector<format::Delta> take_dead_deltas();

  // Only a slot with a count and bytes of its own keeps the mark.
  void mark_damaged(Slot slot, bool is_damaged);
  // Gives the slot a block of its own, and frees the one that it may have had. Nothing if it needs none.
  // The checksum is set too, since a repair may have been unable to derive it.
  std::optional<FreedSpace> patch(Slot slot, Extent place, std::uint64_t checksum);
  // The layout must have every slot that is alive. Its deltas are the `new_deltas`, and others that were
  // copied as they are. Nothing if the container has given up its data, or if one of those others lives on
  // without its bases, or one that was unreadable without its mark, having been healed meanwhile.
  std::optional<FreedSpace> move_to(const NewLayout& layout, std::span<const Slot> new_deltas = {});
  // Gives up the container's space if no slot needs it any more.
  std::optional<FreedSpace> take_dead_data();

  [[nodiscard]] std::vector<std::uint64_t> committed_checksums() const;
  // Whether it is open, or has forwards, bases or space that no count needs.
  [[nodiscard]] bool is_unsettled() const;
  [[nodiscard]] bool has_forwards() const;
  // It is neither a forward nor a delta.
  [[nodiscard]] bool has_own_bytes(Slot slot) const;
  // With neither space nor forwards.
  [[nodiscard]] bool is_empty() const;

 private:
  Container& container_;
};

}  // namespace slade
