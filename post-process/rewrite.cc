#include "post-process/rewrite.h"

#include <algorithm>

#include "post-process/index_sweeper.h"

namespace slade::post {
namespace {

// One block in this many is tried, to see whether a container compresses.
constexpr std::size_t sample_stride = 32;

}  // namespace

Rewrite::Rewrite(const Job::Parts& parts, Workspace& workspace, ContainerId id)
    : parts_(parts),
      workspace_(workspace),
      container_(parts.containers.load(id)),
      record_(container_->record()) {
  for (const Slot slot : IdRange<Slot>(record_.slots)) {
    if (container_->keeps_bytes_of(slot)) ids_.emplace_back(id, slot);
  }
}

// Leaves out of `ids` the blocks that have died. False if none is left.
bool Rewrite::read(std::vector<BlockId>& ids) {
  for (;;) {
    const ReadFaults faults = workspace_.read(ids, Marking::wrong_bytes);
    if (!faults.damaged.empty()) throw Error(EIO, "{}", faults.damaged.front().cause);
    if (faults.freed.empty()) return !ids.empty();
    for (const std::size_t index : faults.freed) ids[index] = {};
    std::erase(ids, BlockId());
  }
}

bool Rewrite::is_compressible() {
  if (record_.is_shrunk()) return true;
  std::vector<BlockId> sample;
  for (std::size_t i = 0; i < ids_.size(); i += sample_stride) sample.push_back(ids_[i]);
  return read(sample) &&
         format::is_compressible(workspace_.blocks().bytes().first(sample.size() * block_bytes));
}

std::uint64_t Rewrite::pack(format::Compression compression) {
  if (!read(ids_)) return 0;
  std::vector<Slot> slots(ids_.size());
  std::transform(ids_.begin(), ids_.end(), slots.begin(), [](BlockId each) { return each.slot(); });
  const std::span<std::byte> packed = workspace_.packed().bytes();
  frames_ = format::pack(slots, workspace_.blocks().bytes(), compression, packed);
  const std::size_t length = frames_.back().end;
  std::ranges::fill(packed.first(blocks_covering(length) * block_bytes).subspan(length), std::byte{});
  return blocks_covering(length);
}

void Rewrite::write(BlockSpace& space, Reservation place, format::Compression tried) {
  invariant(!frames_.empty() && place.blocks() == blocks_covering(frames_.back().end),
            "a move has room for what was packed");
  // The index must not name the blocks that are left behind.
  std::vector<Changes::IndexEntry> removals;
  if (record_.stage == format::ContainerRecord::Stage::indexed && ids_.size() < record_.laid_out_slots()) {
    find_dead_entries(
        parts_, *container_, record_.domain, [this](Slot slot) { return record_.has_place_for(slot); },
        removals);
  }
  workspace_.run(space.write(place.extents(), workspace_.packed().bytes().first(place.blocks() * block_bytes),
                             BlockSpace::Data::needed));

  NewLayout layout{tried, format::Tier::capacity, std::move(frames_), place.hand_over()};
  for (const Extent& extent : layout.extents)
    layout.tier = std::max(layout.tier, space.devices().tier_of(extent.device));
  const Journal::Entry entry = parts_.journal.begin();
  entry->move({container_->id(), std::move(layout)});
  entry->change_index(std::move(removals));
}

void Rewrite::note_tried(format::Compression tried) {
  parts_.journal.begin()->move({container_->id(), {tried}});
}

}  // namespace slade::post
