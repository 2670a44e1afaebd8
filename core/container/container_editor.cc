#include "core/container/container_editor.h"

#include <algorithm>

#include "core/base/error.h"

namespace slade {

ContainerEditor::NewSlots ContainerEditor::commit_slots(std::uint32_t count) {
  const Lock lock(container_.mutex_);
  const std::uint32_t first = container_.committed_slots_;
  const std::uint32_t end = container_.committed_slots_ += count;
  invariant(end <= container_.references_.size(), "a slot is appended before it is committed");
  const auto fingerprints = container_.recent_fingerprints_.begin();
  return {{fingerprints, fingerprints + count},
          container_.layout_.checksums_of(first, end),
          container_.layout_.extents_of(first, end)};
}

void ContainerEditor::wait_for_writes() {
  Lock lock(container_.mutex_);
  const std::size_t end = std::min<std::size_t>(container_.committed_slots_, container_.unwritten_.size());
  std::size_t waiting_for = 0;
  container_.write_finished_.wait(lock, [&]() ABSL_EXCLUSIVE_LOCKS_REQUIRED(container_.mutex_) {
    while (waiting_for < end && container_.unwritten_[waiting_for] == nullptr) ++waiting_for;
    return waiting_for == end || !container_.failed_writes_.empty();
  });
  if (waiting_for < end)
    throw Error(EIO, "the data of container {} could not be written", raw(container_.id()));
}

void ContainerEditor::forget_committed_fingerprints() {
  const Lock lock(container_.mutex_);
  std::vector<Fingerprint>& recent = container_.recent_fingerprints_;
  recent =
      std::vector(recent.end() - (container_.references_.size() - container_.committed_slots_), recent.end());
}

void ContainerEditor::end_writing() {
  wait_for_writes();
  const Lock lock(container_.mutex_);
  invariant(container_.committed_slots_ == container_.references_.size(),
            "a container's slots are committed before its end");
  container_.has_writer_ = false;
  container_.unwritten_ = std::vector<const std::byte*>();
}

void ContainerEditor::set_stage(format::ContainerRecord::Stage stage, std::uint32_t kept_duplicates) {
  const Lock lock(container_.mutex_);
  container_.stage_ = stage;
  container_.kept_duplicates_ = kept_duplicates;
}

void ContainerEditor::note_blocks_on_fast_tier() {
  const Lock lock(container_.mutex_);
  container_.layout_.note_blocks_on_fast_tier();
}

void ContainerEditor::note_surveyed(Day today) {
  const Lock lock(container_.mutex_);
  container_.is_surveyed_ = true;
  container_.layout_.date(today);
}

void ContainerEditor::note_searched() {
  const Lock lock(container_.mutex_);
  container_.is_searched_ = true;
}

void ContainerEditor::note_deaths(std::uint64_t blocks, Clock::Time now) {
  const Lock lock(container_.mutex_);
  container_.recent_deaths_.add(static_cast<double>(blocks), now);
}

void ContainerEditor::gain(Slot slot, format::Reference kind) {
  const Lock lock(container_.mutex_);
  invariant(raw(slot) < container_.committed_slots_,
            "a block is committed with its first reference, or before");
  container_.references_.turn_hold_into_count(slot, kind);
}

bool ContainerEditor::change_count(format::Cell addition) {
  const Slot slot = format::slot_in(addition);
  const Lock lock(container_.mutex_);
  SlotReferences& references = container_.references_;
  if (!references.has(slot)) return false;
  container_.require_countable(addition);
  references.change_count(addition);
  if (!references.is_counted(slot)) container_.damaged_.erase(slot);
  return true;
}

bool ContainerEditor::forward(Slot slot, BlockId target) {
  const Lock lock(container_.mutex_);
  if (!container_.references_.is_alive(slot)) return false;
  invariant(container_.stage_ >= Container::Stage::pending, "an open container has no forwards");
  invariant(!container_.references_.is_base(slot), "a base keeps its id");
  container_.references_.forward(slot, target);
  container_.damaged_.erase(slot);
  return true;
}

std::vector<format::Cell> ContainerEditor::take_dead_forwards() {
  const Lock lock(container_.mutex_);
  return container_.references_.take_dead_forwards();
}

std::vector<format::Delta> ContainerEditor::take_dead_deltas() {
  const Lock lock(container_.mutex_);
  return container_.layout_.take_dead_deltas(container_.references_);
}

void ContainerEditor::mark_damaged(Slot slot, bool is_damaged) {
  const Lock lock(container_.mutex_);
  container_.damaged_.erase(slot);
  if (is_damaged && container_.references_.is_counted(slot) && !container_.references_.is_forward(slot))
    container_.damaged_.insert(slot);
}

std::optional<FreedSpace> ContainerEditor::patch(Slot slot, Extent place, std::uint64_t checksum) {
  const Lock lock(container_.mutex_);
  if (raw(slot) >= container_.committed_slots_ || !container_.references_.is_alive(slot) ||
      container_.references_.is_forward(slot) || !container_.layout_.has_space())
    return std::nullopt;
  container_.damaged_.erase(slot);
  return container_.layout_.patch(slot, place, checksum);
}

std::optional<FreedSpace> ContainerEditor::move_to(const NewLayout& layout,
                                                   std::span<const Slot> new_deltas) {
  const Lock lock(container_.mutex_);
  if (!container_.layout_.has_space()) return std::nullopt;
  for (const Slot slot : layout.unreadable) {
    if (!container_.damaged_.contains(slot) && container_.references_.is_alive(slot) &&
        !container_.references_.is_forward(slot))
      return std::nullopt;
  }
  // A delta that has been released since it was copied keeps its frame, and must not be released again.
  std::bitset<container_slots> is_released;
  for (const auto& [slot, bases] : layout.deltas) {
    if (std::ranges::binary_search(new_deltas, slot)) {
      invariant(!container_.references_.is_base(slot), "a base is never a delta");
      continue;
    }
    if (container_.layout_.is_delta(slot) && container_.layout_.deltas().bases_of(slot) == bases) continue;
    if (container_.references_.is_alive(slot) && !container_.references_.is_forward(slot))
      return std::nullopt;
    // One that was healed and has died, all in this commit, is still to be released.
    if (container_.layout_.deltas().bases_of(slot) != bases) is_released.set(raw(slot));
  }
  if (!layout.extents.empty()) {
    for (const Slot slot : IdRange<Slot>(container_.committed_slots_)) {
      invariant(!container_.references_.is_alive(slot) || container_.references_.is_forward(slot) ||
                    format::find_in_frames(layout.frames, slot).length > 0 ||
                    !container_.layout_.lays_out(slot),
                "a move takes every live block along");
    }
    std::erase_if(container_.damaged_,
                  [&](Slot slot) { return !std::ranges::binary_search(layout.unreadable, slot); });
  }
  return container_.layout_.move_to(layout, is_released);
}

std::optional<FreedSpace> ContainerEditor::take_dead_data() {
  const Lock lock(container_.mutex_);
  if (container_.has_writer_ || !container_.layout_.has_space() || container_.references_.needs_data() ||
      container_.layout_.deltas().size() > 0)
    return std::nullopt;
  return container_.layout_.clear();
}

std::vector<std::uint64_t> ContainerEditor::committed_checksums() const {
  const Lock lock(container_.mutex_);
  return container_.layout_.checksums_of(0, container_.committed_slots_);
}

bool ContainerEditor::is_unsettled() const {
  const Lock lock(container_.mutex_);
  return container_.is_unsettled();
}

bool ContainerEditor::has_forwards() const {
  const Lock lock(container_.mutex_);
  return container_.references_.has_forwards();
}

bool ContainerEditor::has_own_bytes(Slot slot) const {
  const Lock lock(container_.mutex_);
  return container_.has_bytes(slot) && !container_.layout_.is_delta(slot);
}

bool ContainerEditor::is_empty() const {
  const Lock lock(container_.mutex_);
  return !container_.layout_.has_space() && !container_.references_.has_forwards();
}

}  // namespace slade
