#include "post-process/workspace.h"

#include <algorithm>

#include "core/base/error.h"

namespace slade::post {

bool Workspace::read_live(std::vector<BlockId>& ids, FrameCopies* frames, std::vector<Slot>* unreadable) {
  const Marking marking = unreadable != nullptr ? Marking::any_failure : Marking::wrong_bytes;
  ReadFaults faults;
  do {
    for (const std::size_t index : faults.freed) ids[index] = {};
    std::erase(ids, BlockId());
    if (frames != nullptr) *frames = {frames->bytes};
    faults = reader_.read_blocking(reactor_, ids, blocks_.bytes(), marking, frames);
    if (!faults.damaged.empty() && unreadable == nullptr)
      throw Error(EIO, "{}", faults.damaged.front().cause);
  } while (!faults.freed.empty());
  std::ranges::sort(faults.damaged, {}, &ReadFaults::Damage::index);
  for (const ReadFaults::Damage& damage : faults.damaged) {
    const Slot slot = unreadable->emplace_back(ids[damage.index].slot());
    std::ranges::fill(blocks_.block(damage.index), std::byte{});
    frames->slots.reset(raw(slot));
    frames->deltas.erase(slot);
  }
  return !ids.empty();
}

std::uint64_t Workspace::pack(std::span<const Slot> slots, format::Compression compression,
                              format::Effort effort, std::span<const format::ReadyFrame> ready) {
  const std::span<std::byte> packed = packed_.bytes();
  frames_ = format::pack(slots, blocks_.bytes(), compression, packed, effort, ready);
  const std::size_t length = frames_.back().end;
  std::ranges::fill(packed.first(blocks_covering(length) * block_bytes).subspan(length), std::byte{});
  return blocks_covering(length);
}

NewLayout Workspace::write_packed(BlockSpace& space, const Reservation& place, format::Compression tried) {
  invariant(!frames_.empty() && place.blocks() == blocks_covering(frames_.back().end),
            "there is room for what was packed");
  run(space.write(place.extents(), packed_.bytes().first(place.blocks() * block_bytes),
                  BlockSpace::Data::needed));
  NewLayout layout{tried,
                   format::Tier::capacity,
                   std::exchange(frames_, {}),
                   {place.extents().begin(), place.extents().end()}};
  for (const Extent& extent : layout.extents)
    layout.tier = std::max(layout.tier, space.devices().tier_of(extent.device));
  return layout;
}

}  // namespace slade::post
