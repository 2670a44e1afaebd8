#include "core/read/device_reads.h"

#include <cstring>

#include "core/io/waiting.h"
#include "core/store/extents.h"

namespace slade {
namespace {

using Location = Container::Location;

// A read of frames needs a scratch buffer, which this keeps small.
constexpr std::uint64_t most_packed_run_blocks = 64;

std::uint64_t first_block_of(const Location& location) {
  return location.frame.offset / block_bytes;
}
std::uint64_t end_block_of(const Location& location) {
  return blocks_covering(location.frame.offset + location.frame.length);
}

// Unpacks blocks from a stretch of a container, and each frame once for as long as it is asked for.
class FrameOpener {
 public:
  FrameOpener(std::span<const std::byte> stretch, std::uint64_t first_block)
      : stretch_(stretch), start_(first_block * block_bytes) {}

  bool copy(const format::FramePart& part, std::span<std::byte> block) {
    const std::span<const std::byte> frame = stretch_.subspan(part.offset - start_, part.length);
    if (part.blocks == 1) return format::unpack(frame, block);
    if (std::exchange(open_offset_, part.offset) != part.offset) {
      open_.resize(part.blocks * block_bytes);
      is_sound_ = format::unpack(frame, open_);
    }
    std::memcpy(block.data(), &open_[part.position * block_bytes], block_bytes);
    return is_sound_;
  }

 private:
  std::span<const std::byte> stretch_;
  std::uint64_t start_;
  std::uint32_t open_offset_ = UINT32_MAX;
  std::vector<std::byte> open_;
  bool is_sound_ = false;
};

// Whether one device read can serve `next` with the run from `first` to `last`.
bool continues(const WantedBlock& first, const WantedBlock& last, const WantedBlock& next) {
  if (last.location.is_packed() != next.location.is_packed()) return false;
  if (!next.location.is_packed())
    return next.index == last.index + 1 && last.location.place.is_followed_by(next.location.place);
  return next.location.layout == last.location.layout &&
         next.location.frame.offset >= last.location.frame.offset &&
         first_block_of(next.location) <= end_block_of(last.location) &&
         end_block_of(next.location) - first_block_of(first.location) <= most_packed_run_blocks;
}

struct Reads {
  Store& store;
  std::span<std::byte> result;
  const NoteDamage& note_damage;

  void verify(const WantedBlock& block, bool is_unpacked) const {
    if (is_unpacked && format::checksum(block.in(result)) == block.location.checksum) return;
    const Extent& place = block.location.place;
    note_damage(block,
                fmt::format("the block at byte {} of device {} is damaged: its checksum does not match",
                            place.first * block_bytes, store.devices.at(place.device).path()),
                false);
  }

  Task<> read_plain(std::span<const WantedBlock> run) const {
    const Extent& place = run.front().location.place;
    co_await store.devices.at(place.device)
        .read(place.first * block_bytes, run.front().in(result, run.size()));
    for (const WantedBlock& block : run) verify(block, true);
  }

  Task<> read_packed(std::span<const WantedBlock> run) const {
    const std::uint64_t first = first_block_of(run.front().location);
    std::uint64_t end = first;
    std::vector<Extent> extents;
    for (const WantedBlock& block : run) {
      const Location& location = block.location;
      for (const Extent& more : slice(location.frame_extents, end - first_block_of(location), UINT64_MAX))
        append_joined(extents, more);
      end = end_block_of(location);
    }
    const Buffer stretch = co_await store.scratch.acquire(end - first);
    co_await read_extents(store.devices, extents, stretch.bytes());
    FrameOpener frames(stretch.bytes(), first);
    for (const WantedBlock& block : run) verify(block, frames.copy(block.location.frame, block.in(result)));
  }

  Task<> read_run(std::span<const WantedBlock> run) const {
    try {
      Task<> reading = run.front().location.is_packed() ? read_packed(run) : read_plain(run);
      co_return co_await reading;
    } catch (const Error& error) {
      if (run.size() == 1) co_return note_damage(run.front(), error.what(), true);
    }
    for (const WantedBlock& block : run) co_await read_run({&block, 1});
  }
};

}  // namespace

Task<> read_from_devices(Store& store, std::span<const WantedBlock> blocks, std::span<std::byte> result,
                         const NoteDamage& note_damage) {
  const Reads reads{store, result, note_damage};
  TaskGroup runs;
  for (std::span<const WantedBlock> rest = blocks; !rest.empty();) {
    std::size_t length = 1;
    while (length < rest.size() && continues(rest.front(), rest[length - 1], rest[length])) ++length;
    if (length == blocks.size()) co_return co_await reads.read_run(rest);
    runs.spawn(reads.read_run(rest.first(length)));
    rest = rest.subspan(length);
  }
  co_await runs.join();
}

Task<bool> read_unverified(const DeviceSet& devices, const Location& location, std::span<std::byte> block) {
  if (!location.is_packed()) {
    co_await read_extents(devices, {&location.place, 1}, block);
    co_return true;
  }
  const Buffer stretch = Buffer::from_heap(count_blocks(location.frame_extents));
  co_await read_extents(devices, location.frame_extents, stretch.bytes());
  co_return FrameOpener(stretch.bytes(), first_block_of(location)).copy(location.frame, block);
}

}  // namespace slade
