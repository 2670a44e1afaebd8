#include "core/device/transfers.h"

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
