#include "core/container/container_layout.h"

#include <algorithm>
#include <utility>

#include "core/base/error.h"
#include "core/base/extents.h"

namespace slade {

std::uint64_t BlockLocation::set_frame(const format::FramePart& part,
                                       const std::shared_ptr<const std::vector<Extent>>& extents) {
  const std::uint64_t start = part.offset + std::uint64_t{part.position} * block_bytes;
  // A block that is neither compressed nor shifted can be read straight into its place.
  if (part.length == part.blocks * block_bytes && start % block_bytes == 0) return start / block_bytes;
  frame = part;
  layout = extents;
  return part.offset / block_bytes;
}

void ContainerLayout::restore(const format::ContainerRecord& record, std::vector<std::uint64_t> checksums,
                              std::span<const format::Delta> deltas) {
  set_extents(record.extents);
  set_frames(record.frames);
  patches_ = record.patches;
  checksums_ = std::move(checksums);
  compression_ = record.compression;
  effort_ = record.effort;
  compressed_on_ = record.compressed_on;
  tier_ = record.tier;
  delta_frames_ = record.delta_frames;
  deltas_ = DeltaTable(deltas);
}

void ContainerLayout::describe(format::ContainerRecord& record) const {
  record.extents = extents_of(0, record.slots);
  record.frames = frames_;
  record.patches = patches_;
  record.compression = compression_;
  record.effort = effort_;
  record.compressed_on = compressed_on_;
  record.tier = tier_;
  record.delta_frames = delta_frames_;
}

std::size_t ContainerLayout::heap_bytes() const {
  constexpr std::size_t bytes_per_patch = 80;
  return extents_.capacity() * (2 * sizeof(Extent) + sizeof(std::uint32_t)) +
         patches_.size() * bytes_per_patch + frames_.capacity() * sizeof(format::Frame) +
         checksums_.capacity() * sizeof(std::uint64_t) + deltas_.heap_bytes();
}

void ContainerLayout::add_extent(Extent extent) {
  append_joined(extents_, extent);
  extent_ends_.resize(extents_.size(), extent_ends_.empty() ? 0 : extent_ends_.back());
  extent_ends_.back() += static_cast<std::uint32_t>(extent.blocks);
}

void ContainerLayout::set_extents(const std::vector<Extent>& extents) {
  extents_.clear();
  extent_ends_.clear();
  for (const Extent& extent : extents) add_extent(extent);
  shared_extents_ = extents.empty() ? nullptr : std::make_shared<const std::vector<Extent>>(extents);
}

void ContainerLayout::append(Extent place, std::uint64_t checksum) {
  add_extent(place);
  checksums_.push_back(checksum);
}

bool ContainerLayout::lays_out(Slot slot) const {
  return has_space() && (frames_.empty() || format::find_in_frames(frames_, slot).length > 0);
}

std::vector<Extent> ContainerLayout::extents_of(std::uint32_t first, std::uint32_t end) const {
  return slice(extents_, first, end);
}

std::vector<std::uint64_t> ContainerLayout::checksums_of(std::uint32_t first, std::uint32_t end) const {
  return {checksums_.begin() + first, checksums_.begin() + end};
}

Extent ContainerLayout::block_at(std::uint64_t index) const {
  const auto end = std::upper_bound(extent_ends_.begin(), extent_ends_.end(), index);
  const Extent& extent = extents_[static_cast<std::size_t>(end - extent_ends_.begin())];
  return {extent.device, extent.end() - (*end - index), 1};
}

BlockLocation ContainerLayout::locate(Slot slot) const {
  BlockLocation location;
  if (const auto patch = patches_.find(slot); patch != patches_.end()) {
    location.place = patch->second;
  } else if (frames_.empty()) {
    location.place = block_at(raw(slot));
  } else {
    const format::FramePart part = format::find_in_frames(frames_, slot);
    if (part.length == 0) return location;
    location.place = block_at(location.set_frame(part, shared_extents_));
    location.is_delta = delta_frames_[raw(slot)];
    if (location.is_delta) location.bases = deltas_.bases_of(slot);
  }
  location.kind = BlockLocation::Kind::on_device;
  location.checksum = checksums_[raw(slot)];
  location.tier = tier_;
  return location;
}

SpaceUse ContainerLayout::use(const SlotReferences& references, std::uint32_t slots) const {
  if (frames_.empty()) return {references.stored_slots() * block_bytes, slots * block_bytes};
  if (use_version_ == references.stored_version()) return use_;
  SpaceUse use;
  for (const format::Frame& frame : frames_) {
    unsigned stored = 0;
    for (unsigned rest = frame.members; rest != 0; rest &= rest - 1)
      stored += references.is_stored(static_cast<Slot>(frame.first_slot + std::countr_zero(rest))) ? 1 : 0;
    const std::uint64_t bytes = frame.end - std::exchange(use.whole_bytes, frame.end);
    if (stored > 0) use.needed_bytes += frame.members == 1 ? bytes : bytes * stored / frame.blocks();
  }
  use_version_ = references.stored_version();
  return use_ = use;
}

bool ContainerLayout::is_weak() const {
  return effort_ == format::Effort::quick && compression_ != format::Compression::none && !frames_.empty() &&
         frames_.back().end < framed_slots_ * block_bytes;
}

std::uint32_t ContainerLayout::stored_deltas(const SlotReferences& references) const {
  if (std::exchange(stored_deltas_version_, references.stored_version()) != references.stored_version())
    stored_deltas_ =
        deltas_.count_if([&](Slot slot) { return references.is_stored(slot) && !is_patched(slot); });
  return stored_deltas_;
}

std::vector<format::Delta> ContainerLayout::take_dead_deltas(const SlotReferences& references) {
  return deltas_.take_if([&](Slot slot) {
    return !references.is_alive(slot) || references.is_forward(slot) || is_patched(slot);
  });
}

void ContainerLayout::set_frames(std::vector<format::Frame> frames) {
  frames_ = std::move(frames);
  framed_slots_ = 0;
  for (const format::Frame& frame : frames_) framed_slots_ += frame.blocks();
  use_version_.reset();
  stored_deltas_version_.reset();
}

void ContainerLayout::fill(const NewLayout& layout, std::vector<std::uint64_t> checksums) {
  invariant(!has_space(), "a container is filled once");
  checksums_ = std::move(checksums);
  move_to(layout);
}

void ContainerLayout::date(Day today) {
  if (compression_ != format::Compression::none && compressed_on_ == Day{}) compressed_on_ = today;
}

FreedSpace ContainerLayout::give_up(std::vector<Extent> extents) {
  lease_->newer = std::make_shared<LeaseLink>();
  const Lease older = lease_;
  lease_ = older->newer;
  return {std::move(extents), older};
}

FreedSpace ContainerLayout::give_up_all() {
  std::vector<Extent> all = extents_;
  for (const auto& [slot, place] : std::exchange(patches_, {})) all.push_back(place);
  return give_up(std::move(all));
}

FreedSpace ContainerLayout::patch(Slot slot, Extent place, std::uint64_t checksum) {
  checksums_[raw(slot)] = checksum;
  stored_deltas_version_.reset();
  const Extent older = std::exchange(patches_[slot], place);
  return give_up(older.blocks > 0 ? std::vector{older} : std::vector<Extent>());
}

FreedSpace ContainerLayout::move_to(const NewLayout& layout,
                                    const std::bitset<container_slots>& released_deltas) {
  compression_ = layout.compression;
  effort_ = layout.effort;
  date(layout.day);
  if (layout.extents.empty()) return {};
  FreedSpace freed = give_up_all();
  set_extents(layout.extents);
  set_frames(layout.frames);
  tier_ = layout.tier;
  deltas_ = DeltaTable(layout.deltas);
  deltas_.take_if([&](Slot slot) { return released_deltas[raw(slot)]; });
  delta_frames_.reset();
  for (const format::Delta& delta : layout.deltas) delta_frames_.set(raw(delta.slot));
  for (const Slot slot : IdRange<Slot>(checksums_.size())) {
    if (!lays_out(slot)) checksums_[raw(slot)] = 0;
  }
  return freed;
}

FreedSpace ContainerLayout::clear() {
  FreedSpace freed = give_up_all();
  set_extents({});
  set_frames({});
  delta_frames_.reset();
  checksums_ = std::vector<std::uint64_t>();
  return freed;
}

}  // namespace slade
