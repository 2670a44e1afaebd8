#include "tools/sladectl/estimate/scratch_bases.h"

#include <unistd.h>

#include "core/base/memory_budget.h"

namespace slade::ctl {
namespace {

std::uint64_t index_number_of(format::Anchor anchor) {
  return std::uint64_t{anchor.rest} << 32 | anchor.tag;
}

}  // namespace

ScratchBases::ScratchBases(std::string scratch_directory, format::Compression compression)
    : directory_(std::move(scratch_directory)),
      compression_(compression),
      search_(MemoryBudget::divide(MemoryBudget::default_total).anchors) {}

std::vector<SegmentSearch::Found> ScratchBases::search(std::span<const std::byte> blocks) {
  SegmentSearch::Subject subject{ContainerId{containers_.size() + 1}, DomainId{1},
                                 static_cast<std::uint32_t>(blocks.size() / block_bytes)};
  for (const Slot slot : IdRange<Slot>(subject.slots))
    subject.blocks.push_back({slot, blocks.subspan(raw(slot) * block_bytes, block_bytes)});
  subject.compression = compression_;
  // As in a pool, a delta is then measured against its block's share of a group.
  if (compression_ == format::Compression::dense) {
    std::vector<Slot> slots;
    for (const Slot slot : IdRange<Slot>(subject.slots)) slots.push_back(slot);
    std::vector<std::byte> packed(blocks.size());
    const std::vector<format::Frame> frames = format::pack(slots, blocks, compression_, packed);
    for (SegmentSearch::Block& block : subject.blocks) {
      const format::FramePart part = format::find_in_frames(frames, block.slot);
      block.plain_bytes = part.length / part.blocks;
    }
  }
  SegmentSearch::Outcome found = search_.search(subject, *this);
  keep_container(blocks, found);
  return std::move(found.deltas);
}

void ScratchBases::keep_container(std::span<const std::byte> blocks, const SegmentSearch::Outcome& found) {
  std::vector<format::Anchor> anchors = found.anchors;
  Kept kept{file_bytes_, ~std::bitset<container_slots>() >> (container_slots - anchors.size())};
  for (const SegmentSearch::Found& each : found.deltas) {
    kept.is_base.reset(raw(each.delta.slot));
    anchors[raw(each.delta.slot)] = {};
  }
  std::vector<std::byte> bases;
  for (const Slot slot : IdRange<Slot>(anchors.size())) {
    const std::span<const std::byte> block = blocks.subspan(raw(slot) * block_bytes, block_bytes);
    if (kept.is_base[raw(slot)]) bases.insert(bases.end(), block.begin(), block.end());
    if (anchors[raw(slot)].is_indexed)
      index_[index_number_of(anchors[raw(slot)])] = {ContainerId{containers_.size() + 1}, slot};
  }
  if (!file_) file_.emplace(directory_, "the data that segments may refer to", 0);
  file_->write(file_bytes_, bases);
  file_bytes_ += bases.size();
  kept.anchors = format::encode(anchors);
  containers_.push_back(std::move(kept));
}

std::vector<BlockId> ScratchBases::look_up(std::span<const format::Anchor> anchors) {
  std::vector<BlockId> hits;
  hits.reserve(anchors.size());
  for (const format::Anchor anchor : anchors) {
    const auto found = index_.find(index_number_of(anchor));
    hits.push_back(found == index_.end() ? BlockId() : found->second);
  }
  return hits;
}

std::vector<format::Anchor> ScratchBases::anchors_of(ContainerId id) {
  return format::decode_anchors(containers_.at(raw(id) - 1).anchors);
}

void ScratchBases::read(std::span<BlockId> ids, std::span<std::byte> into) {
  for (std::size_t i = 0; i < ids.size(); ++i) {
    const std::uint64_t index = raw(ids[i].container()) - 1;
    const std::uint32_t slot = raw(ids[i].slot());
    if (!file_ || index >= containers_.size() || !containers_[index].is_base[slot]) {
      ids[i] = {};
      continue;
    }
    const std::size_t before = (containers_[index].is_base << (container_slots - slot)).count();
    const auto offset = static_cast<off_t>(containers_[index].offset + before * block_bytes);
    if (pread(file_->descriptor(), &into[i * block_bytes], block_bytes, offset) != ssize_t{block_bytes})
      ids[i] = {};
  }
}

}  // namespace slade::ctl
