#include "core/store/extents.h"

#include <algorithm>

#include "core/io/waiting.h"
#include "core/store/device_set.h"

namespace slade {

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
  const auto read_one = [](const DeviceSet& all, Extent extent, std::span<std::byte> into) -> Task<> {
    co_await all.at(extent.device).read(extent.first * block_bytes, into);
  };
  TaskGroup reads;
  for (const Extent& extent : extents) {
    reads.spawn(read_one(devices, extent, bytes.first(extent.blocks * block_bytes)));
    bytes = bytes.subspan(extent.blocks * block_bytes);
  }
  co_await reads.join();
}

Task<> write_extents(const DeviceSet& devices, std::span<const Extent> extents, std::span<std::byte> bytes) {
  struct Write {
    Extent place;
    std::vector<iovec> pieces;
  };
  std::vector<Write> planned;
  for (const Extent& extent : extents) {
    auto write = std::find_if(planned.begin(), planned.end(),
                              [&](const Write& each) { return each.place.is_followed_by(extent); });
    if (write == planned.end()) write = planned.insert(write, {{extent.device, extent.first, 0}, {}});
    write->place.blocks += extent.blocks;
    write->pieces.push_back({bytes.data(), extent.blocks * block_bytes});
    bytes = bytes.subspan(extent.blocks * block_bytes);
  }
  TaskGroup writes;
  for (Write& write : planned)
    writes.spawn(devices.at(write.place.device).write(write.place.first * block_bytes, write.pieces));
  co_await writes.join();
}

}  // namespace slade
