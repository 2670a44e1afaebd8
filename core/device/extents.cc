#include "core/device/extents.h"

#include <algorithm>

#include "core/device/device_set.h"
#include "core/io/waiting.h"

namespace slade {

namespace {

struct DeviceTransfer {
  Extent place;
  std::vector<iovec> pieces;
};

std::vector<DeviceTransfer> plan_transfers(std::span<const Extent> extents, std::span<std::byte> bytes) {
  std::vector<DeviceTransfer> planned;
  for (const Extent& extent : extents) {
    auto transfer = std::find_if(planned.begin(), planned.end(), [&](const DeviceTransfer& each) {
      return each.place.is_followed_by(extent);
    });
    if (transfer == planned.end())
      transfer = planned.insert(transfer, {{extent.device, extent.first, 0}, {}});
    transfer->place.blocks += extent.blocks;
    append_piece(transfer->pieces, bytes.first(extent.blocks * block_bytes));
    bytes = bytes.subspan(extent.blocks * block_bytes);
  }
  return planned;
}

Task<> read_one(const DeviceSet& devices, DeviceTransfer& read) {
  co_await devices.at(read.place.device).read(read.place.first * block_bytes, std::span(read.pieces));
}

}  // namespace

void append_joined(std::vector<Extent>& extents, Extent next) {
  if (!extents.empty() && extents.back().is_followed_by(next)) {
    extents.back().blocks += next.blocks;
  } else {
    extents.push_back(next);
  }
}

std::uint64_t count_blocks(std::span<const Extent> extents) {
  std::uint64_t blocks = 0;
  for (const Extent& extent : extents) blocks += extent.blocks;
  return blocks;
}

std::vector<Extent> slice(std::span<const Extent> extents, std::uint64_t first, std::uint64_t end) {
  std::vector<Extent> part;
  std::uint64_t start = 0;
  for (const Extent& extent : extents) {
    const std::uint64_t from = std::max(first, start);
    const std::uint64_t to = std::min(end, start + extent.blocks);
    if (from < to) part.push_back({extent.device, extent.first + (from - start), to - from});
    start += extent.blocks;
    if (start >= end) break;
  }
  return part;
}

Task<> read_extents(const DeviceSet& devices, std::span<const Extent> extents, std::span<std::byte> bytes) {
  std::vector<DeviceTransfer> planned = plan_transfers(extents, bytes);
  if (planned.size() == 1) co_return co_await read_one(devices, planned.front());
  TaskGroup reads;
  for (DeviceTransfer& read : planned) reads.spawn(read_one(devices, read));
  co_await reads.join();
}

Task<> write_extents(const DeviceSet& devices, std::span<const Extent> extents, std::span<std::byte> bytes) {
  std::vector<DeviceTransfer> planned = plan_transfers(extents, bytes);
  TaskGroup writes;
  for (DeviceTransfer& write : planned)
    writes.spawn(devices.at(write.place.device).write(write.place.first * block_bytes, write.pieces));
  co_await writes.join();
}

}  // namespace slade
