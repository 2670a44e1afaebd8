#include "core/read/device_reader.h"

#include <algorithm>
#include <cstring>

#include "core/base/error.h"
#include "core/base/extents.h"
#include "core/device/transfers.h"
#include "core/io/reactor.h"
#include "core/io/waiting.h"

namespace slade {
namespace {

using Location = BlockLocation;
using BlockRun = std::span<const WantedBlock* const>;

// Reading through a gap this long costs about what a request, or a seek, does.
constexpr std::uint64_t most_gap_blocks_on_ssd = 4;
constexpr std::uint64_t most_gap_blocks_on_hdd = 192;
constexpr std::uint64_t most_run_blocks_on_ssd = 256;
constexpr std::size_t blocks_between_yields = 64;

// These count blocks of the device or, for a frame, of its container's extents.
std::uint64_t first_block_of(const Location& location) {
  return location.is_packed() ? location.frame.offset / block_bytes : location.place.first;
}

std::uint64_t end_block_of(const Location& location) {
  return location.is_packed() ? blocks_covering(location.frame.offset + location.frame.length)
                              : location.place.end();
}

// Blocks can share a read only if they have the same of these.
std::pair<const void*, DeviceId> address_space_of(const Location& location) {
  return {location.layout.get(), location.is_packed() ? DeviceId{} : location.place.device};
}

// Unpacks blocks from a stretch of a container, and each frame once for as long as it is asked for.
class FrameOpener {
 public:
  FrameOpener(std::span<const std::byte> stretch, std::uint64_t first_block)
      : stretch_(stretch), start_(first_block * block_bytes) {}

  [[nodiscard]] std::span<const std::byte> frame_of(const format::FramePart& part) const {
    return stretch_.subspan(part.offset - start_, part.length);
  }

  bool copy(const Location& location, std::span<std::byte> block) {
    const format::FramePart& part = location.frame;
    const std::span<const std::byte> frame = frame_of(part);
    if (location.is_delta) {
      std::memcpy(block.data(), frame.data(), frame.size());
      return true;
    }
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

struct Reads {
  const DeviceReader& reader;
  const BlockSpace& space;
  BufferPool& scratch;
  const NoteDamage& note_damage;
  std::span<std::byte> frame_copies;

  // How many of the sorted blocks one device read can serve. A run's scratch buffer is never longer than it.
  [[nodiscard]] std::size_t first_run(BlockRun blocks, bool is_on_hdd) const {
    const std::uint64_t most_gap = is_on_hdd ? most_gap_blocks_on_hdd : most_gap_blocks_on_ssd;
    const std::uint64_t most_blocks = std::min<std::uint64_t>(
        is_on_hdd ? container_slots : most_run_blocks_on_ssd, scratch.size_bytes() / block_bytes);
    const Location& first = blocks.front()->location;
    std::size_t length = 1;
    for (; length < blocks.size(); ++length) {
      const Location& next = blocks[length]->location;
      const std::uint64_t end = end_block_of(blocks[length - 1]->location);
      const bool is_repeated = !next.is_packed() && first_block_of(next) < end;
      if (address_space_of(next) != address_space_of(first) || is_repeated ||
          first_block_of(next) > end + most_gap || end_block_of(next) - first_block_of(first) > most_blocks)
        break;
    }
    return length;
  }

  void verify(const WantedBlock& block, bool is_unpacked) const {
    if (!is_unpacked || format::checksum(block.into) != block.location.checksum)
      note_damage(block, reader.describe_mismatch(block), false);
  }

  Task<> read_plain(BlockRun run) const {
    const Extent& start = run.front()->location.place;
    Buffer gaps;
    if (const std::uint64_t unwanted = run.back()->location.place.end() - start.first - run.size();
        unwanted > 0)
      gaps = co_await scratch.acquire(unwanted);
    std::span<std::byte> unused = gaps.bytes();
    std::vector<iovec> pieces;
    std::uint64_t end = start.first;
    for (const WantedBlock* block : run) {
      const std::size_t gap_bytes = (block->location.place.first - end) * block_bytes;
      append_piece(pieces, unused.first(gap_bytes));
      append_piece(pieces, block->into);
      unused = unused.subspan(gap_bytes);
      end = block->location.place.end();
    }
    co_await space.read(start, std::span(pieces));
    for (const WantedBlock* block : run) verify(*block, true);
  }

  Task<> read_packed(BlockRun run) const {
    const std::uint64_t first = first_block_of(run.front()->location);
    const std::uint64_t end = end_block_of(run.back()->location);
    const std::vector<Extent> extents = slice(*run.front()->location.layout, first, end);
    const Buffer stretch = co_await scratch.acquire(end - first);
    co_await space.read(extents, stretch.bytes());
    FrameOpener frames(stretch.bytes(), first);
    for (std::size_t i = 0; i < run.size(); ++i) {
      if (i > 0 && i % blocks_between_yields == 0) co_await Reactor::current().enter();
      const Location& location = run[i]->location;
      const bool is_unpacked = frames.copy(location, run[i]->into);
      if (!location.is_delta) verify(*run[i], is_unpacked);
      if (!frame_copies.empty() && (i == 0 || run[i - 1]->location.frame.offset != location.frame.offset))
        std::memcpy(&frame_copies[location.frame.offset], frames.frame_of(location.frame).data(),
                    location.frame.length);
    }
  }

  Task<> read_run(BlockRun run) const {
    try {
      Task<> reading = run.front()->location.is_packed() ? read_packed(run) : read_plain(run);
      co_return co_await reading;
    } catch (const Error& error) {
      if (run.size() == 1) co_return note_damage(*run.front(), error.what(), true);
    }
    for (std::size_t i = 0; i < run.size(); ++i) co_await read_run(run.subspan(i, 1));
  }
};

}  // namespace

std::string DeviceReader::describe_mismatch(const WantedBlock& block) const {
  const Extent& place = block.location.place;
  return fmt::format("the block at byte {} of device {} is damaged: its checksum does not match{}",
                     place.first * block_bytes, space_.devices().at(place.device).path(),
                     block.location.is_marked_damaged
                         ? " (that was known, and may have happened on a device that has since left the pool)"
                         : "");
}

Task<> DeviceReader::read(std::span<const WantedBlock> blocks, const NoteDamage& note_damage,
                          std::span<std::byte> frames) {
  std::vector<const WantedBlock*> sorted(blocks.size());
  std::transform(blocks.begin(), blocks.end(), sorted.begin(),
                 [](const WantedBlock& block) { return &block; });
  const auto lies_before = [](const WantedBlock* a, const WantedBlock* b) {
    const auto key = [](const Location& at) {
      return std::tuple(address_space_of(at), first_block_of(at), at.frame.offset);
    };
    return key(a->location) < key(b->location);
  };
  if (!std::is_sorted(sorted.begin(), sorted.end(), lies_before))
    std::sort(sorted.begin(), sorted.end(), lies_before);

  const Reads reads{*this, space_, scratch_, note_damage, frames};
  const bool is_on_hdd = blocks.size() > 1 && space_.devices().medium() == format::Medium::hdd;
  TaskGroup runs;
  for (BlockRun rest = sorted; !rest.empty();) {
    const std::size_t length = reads.first_run(rest, is_on_hdd);
    if (length == blocks.size()) co_return co_await reads.read_run(rest);
    runs.spawn(reads.read_run(rest.first(length)));
    rest = rest.subspan(length);
  }
  co_await runs.join();
}

Task<std::vector<BlockId>> DeviceReader::read_copies(std::vector<WantedBlock>& blocks,
                                                     const FindCopy& find_copy) {
  std::vector<WantedBlock> copies;
  std::vector<bool> is_served(blocks.size());
  for (std::size_t i = 0; i < blocks.size(); ++i) {
    const std::optional<Extent> place = find_copy(blocks[i]);
    if (!place) continue;
    copies.push_back(
        {i, blocks[i].id, blocks[i].into, {.place = *place, .checksum = blocks[i].location.checksum}});
    is_served[i] = true;
  }
  std::vector<BlockId> failed;
  const NoteDamage note_failure = [&](const WantedBlock& copy, const std::string& /*cause*/,
                                      bool /*may_pass*/) {
    is_served[copy.index] = false;
    failed.push_back(copy.id);
  };
  co_await read(copies, note_failure);
  std::vector<WantedBlock> rest;
  for (std::size_t i = 0; i < blocks.size(); ++i) {
    if (!is_served[i]) rest.push_back(std::move(blocks[i]));
  }
  blocks = std::move(rest);
  co_return failed;
}

Task<bool> read_unverified(const DeviceSet& devices, const Location& location, std::span<std::byte> block) {
  if (!location.is_packed()) {
    co_await read_extents(devices, {&location.place, 1}, block);
    co_return true;
  }
  const std::vector<Extent> extents =
      slice(*location.layout, first_block_of(location), end_block_of(location));
  const Buffer stretch = Buffer::from_heap(count_blocks(extents));
  co_await read_extents(devices, extents, stretch.bytes());
  co_return FrameOpener(stretch.bytes(), first_block_of(location)).copy(location, block);
}

}  // namespace slade
