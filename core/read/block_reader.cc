#include "core/read/block_reader.h"

#include <cstring>

#include "core/io/waiting.h"

namespace slade {
namespace {

using Kind = Container::Location::Kind;

// Blocks that follow each other both on a device and in the result.
struct Run {
  Extent place;
  std::size_t first_index = 0;
};

Task<> read_run(Store& store, Run run, std::span<const std::uint64_t> checksums, std::span<std::byte> into) {
  Device& device = store.devices.at(run.place.device);
  const std::span<std::byte> bytes =
      into.subspan(run.first_index * block_bytes, run.place.blocks * block_bytes);
  co_await device.read(run.place.first * block_bytes, bytes);
  for (std::size_t i = 0; i < run.place.blocks; ++i) {
    if (format::checksum(bytes.subspan(i * block_bytes, block_bytes)) == checksums[run.first_index + i])
      continue;
    throw Error(EIO, "the block at byte {} of device {} is damaged: its checksum does not match",
                (run.place.first + i) * block_bytes, device.path());
  }
}

void add_to_runs(std::vector<Run>& runs, Extent place, std::size_t index) {
  if (!runs.empty() && runs.back().place.is_followed_by(place) &&
      runs.back().first_index + runs.back().place.blocks == index) {
    ++runs.back().place.blocks;
  } else {
    runs.push_back({place, index});
  }
}

}  // namespace

Task<std::optional<std::size_t>> read_blocks(Store& store, std::span<const BlockId> ids,
                                             std::span<std::byte> into) {
  std::vector<Run> runs;
  std::vector<std::uint64_t> checksums(ids.size());
  std::vector<Lease> leases;
  ContainerPtr named;
  ContainerPtr forwarded_to;
  for (std::size_t index = 0; index < ids.size(); ++index) {
    const BlockId id = ids[index];
    const std::span<std::byte> block = into.subspan(index * block_bytes, block_bytes);
    if (id.is_hole()) {
      std::memset(block.data(), 0, block_bytes);
      continue;
    }
    if (!named || named->id() != id.container()) named = co_await store.containers.fetch(id.container());
    Container::Location location = named->locate(id.slot(), block, leases);
    if (location.kind == Kind::forward) {
      const BlockId target = location.target;
      if (!forwarded_to || forwarded_to->id() != target.container()) {
        forwarded_to = co_await store.containers.fetch(target.container());
      }
      location = forwarded_to->locate(target.slot(), block, leases);
    }
    if (location.kind == Kind::copied) continue;
    if (location.kind != Kind::on_device) co_return index;
    checksums[index] = location.checksum;
    add_to_runs(runs, location.place, index);
  }

  if (runs.size() == 1) {
    co_await read_run(store, runs.front(), checksums, into);
  } else {
    TaskGroup reads;
    for (const Run& run : runs) reads.spawn(read_run(store, run, checksums, into));
    co_await reads.join();
  }
  co_return std::nullopt;
}

}  // namespace slade
