#include "core/format/frames.h"

#include <zstd.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <memory>

#include "core/base/error.h"

namespace slade::format {
namespace {

constexpr int quick_level = 3;
constexpr int strong_level = 15;
// A frame that compression shrinks by less than this fraction is kept as it is.
constexpr std::size_t least_saving_divisor = 16;

// Returns the length, which is that of `blocks` if they were only copied.
std::size_t store_frame(std::span<const std::byte> blocks, bool compresses, std::span<std::byte> into,
                        Effort effort = Effort::quick) {
  if (compresses) {
    thread_local const std::unique_ptr<ZSTD_CCtx, std::size_t (*)(ZSTD_CCtx*)> context(ZSTD_createCCtx(),
                                                                                       ZSTD_freeCCtx);
    const std::size_t length = ZSTD_compressCCtx(
        context.get(), into.data(), blocks.size() - blocks.size() / least_saving_divisor, blocks.data(),
        blocks.size(), effort == Effort::strong ? strong_level : quick_level);
    if (ZSTD_isError(length) == 0) return length;
  }
  std::memcpy(into.data(), blocks.data(), blocks.size());
  return blocks.size();
}

}  // namespace

FramePart find_in_frames(std::span<const Frame> frames, Slot slot) {
  const auto after =
      std::upper_bound(frames.begin(), frames.end(), slot,
                       [](Slot wanted, const Frame& frame) { return raw(wanted) < frame.first_slot; });
  if (after == frames.begin()) return {};
  const Frame& frame = *std::prev(after);
  const std::uint32_t bit = raw(slot) - frame.first_slot;
  if (bit >= frame_slots || (frame.members >> bit & 1) == 0) return {};
  const std::uint32_t offset = &frame == frames.data() ? 0 : std::prev(after, 2)->end;
  return {offset, frame.end - offset, frame.blocks(),
          static_cast<unsigned>(std::popcount(frame.members & ((1U << bit) - 1)))};
}

std::vector<Frame> pack(std::span<const Slot> slots, std::span<const std::byte> blocks,
                        Compression compression, std::span<std::byte> packed, Effort effort,
                        std::span<const ReadyFrame> ready) {
  const std::uint32_t reach = compression == Compression::dense ? frame_slots : 1;
  const auto is_ready = [&](std::size_t index) {
    return !ready.empty() && ready.front().first_slot == slots[index];
  };
  std::vector<Frame> frames;
  std::size_t end = 0;
  for (std::size_t first = 0, next = 0; first < slots.size(); first = next) {
    Frame frame{static_cast<std::uint16_t>(slots[first])};
    if (is_ready(first)) {
      frame.members = ready.front().members;
      next += frame.blocks();
      std::memcpy(&packed[end], ready.front().bytes.data(), ready.front().bytes.size());
      end += ready.front().bytes.size();
      ready = ready.subspan(1);
    } else {
      for (; next < slots.size() && raw(slots[next]) - raw(slots[first]) < reach && !is_ready(next); ++next)
        frame.members |= 1U << (raw(slots[next]) - raw(slots[first]));
      end += store_frame(blocks.subspan(first * block_bytes, (next - first) * block_bytes),
                         compression != Compression::none, packed.subspan(end), effort);
    }
    frame.end = static_cast<std::uint32_t>(end);
    frames.push_back(frame);
  }
  invariant(ready.empty(), "a ready frame is for slots that are packed");
  return frames;
}

std::size_t packed_length(std::span<const std::byte> block) {
  std::array<std::byte, block_bytes> scratch;
  return store_frame(block, true, scratch);
}

bool is_compressible(std::span<const std::byte> blocks) {
  for (std::size_t at = 0; at < blocks.size(); at += block_bytes) {
    if (packed_length(blocks.subspan(at, block_bytes)) < block_bytes) return true;
  }
  return false;
}

bool unpack(std::span<const std::byte> frame, std::span<std::byte> blocks) {
  if (frame.size() == blocks.size()) {
    std::memcpy(blocks.data(), frame.data(), frame.size());
    return true;
  }
  thread_local const std::unique_ptr<ZSTD_DCtx, std::size_t (*)(ZSTD_DCtx*)> context(ZSTD_createDCtx(),
                                                                                     ZSTD_freeDCtx);
  return ZSTD_decompressDCtx(context.get(), blocks.data(), blocks.size(), frame.data(), frame.size()) ==
         blocks.size();
}

}  // namespace slade::format
