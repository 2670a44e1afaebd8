#include "core/container/locators.h"

#include <algorithm>

#include "core/base/extents.h"

namespace slade {
namespace {

using format::Locator;

Locator make_locator(const format::ContainerRecord& record, std::span<const std::uint64_t> checksums,
                     std::uint32_t first) {
  const std::uint32_t end = std::min(first + Locator::slots, record.slots);
  Locator locator{record.tier, {checksums.begin() + first, checksums.begin() + end}};
  if (record.frames.empty()) {
    locator.extents = slice(record.extents, first, end);
    return locator;
  }
  std::uint32_t start = 0;
  std::uint32_t finish = 0;
  for (std::uint32_t slot = first; slot < end; ++slot) {
    const format::FramePart part = format::find_in_frames(record.frames, Slot{slot});
    if (part.length == 0) {
      locator.checksums[slot - first] = 0;
      continue;
    }
    if (finish == 0) start = part.offset;
    finish = part.offset + part.length;
  }
  for (auto frame = std::ranges::upper_bound(record.frames, start, {}, &format::Frame::end);
       frame != record.frames.end() && frame->end <= finish; ++frame)
    locator.frames.push_back({frame->first_slot, frame->members, frame->end - start});
  locator.first_byte = start % block_bytes;
  locator.extents = slice(record.extents, start / block_bytes, blocks_covering(finish));
  return locator;
}

}  // namespace

bool has_locators(const format::ContainerRecord& record) {
  return record.is_surveyed && record.stage != format::ContainerRecord::Stage::open &&
         !record.extents.empty() && record.damaged.empty() && record.patches.empty();
}

std::vector<LocatorRecord> make_locators(ContainerId id, const format::ContainerRecord& record,
                                         std::span<const std::uint64_t> checksums,
                                         std::span<const format::Delta> deltas) {
  std::vector<LocatorRecord> records;
  for (std::uint32_t first = 0; first < record.slots; first += Locator::slots) {
    records.push_back({format::key(format::Table::locator, Locator::number_for({id, Slot{first}}))});
    if (checksums.empty()) continue;
    Locator locator = make_locator(record, checksums, first);
    for (; !deltas.empty() && raw(deltas.front().slot) < first + Locator::slots; deltas = deltas.subspan(1))
      locator.deltas.push_back(deltas.front());
    if (!locator.extents.empty()) records.back().value = format::encode(locator);
  }
  return records;
}

LocatorLayout::LocatorLayout(Locator locator) : locator_(std::move(locator)) {
  if (!locator_.frames.empty())
    shared_extents_ = std::make_shared<const std::vector<Extent>>(locator_.extents);
}

BlockLocation LocatorLayout::locate(Slot slot) const {
  const std::uint32_t index = raw(slot) % Locator::slots;
  if (index >= locator_.checksums.size() || locator_.checksums[index] == 0) return {};
  BlockLocation location{.kind = BlockLocation::Kind::on_device,
                         .place = {},
                         .checksum = locator_.checksums[index],
                         .is_hint = true,
                         .tier = locator_.tier};
  std::uint64_t block = index;
  if (!locator_.frames.empty()) {
    format::FramePart part = format::find_in_frames(locator_.frames, slot);
    if (part.length == 0) return {};
    part.offset += locator_.first_byte;
    block = location.set_frame(part, shared_extents_);
    const auto delta = std::ranges::find(locator_.deltas, slot, &format::Delta::slot);
    location.is_delta = delta != locator_.deltas.end() && part.blocks == 1;
    if (location.is_delta) location.bases = delta->bases;
  }
  location.place = slice(locator_.extents, block, block + 1).front();
  return location;
}

}  // namespace slade
