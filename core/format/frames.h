#pragma once

#include <bit>
#include <cstdint>
#include <span>
#include <vector>

#include "core/base/units.h"

// The packed layout of a container: its live blocks, compressed or not, end to end.
namespace slade::format {

enum class Compression : std::uint8_t {
  none,
  zstd,   // block by block
  dense,  // in groups of up to 64 KiB
};

// Reading takes as long after either.
enum class Effort : std::uint8_t { quick, strong };

inline constexpr std::uint32_t frame_slots = 16;

// The contents of one or more nearby slots, compressed together unless that saves too little.
struct Frame {
  std::uint16_t first_slot = 0;
  std::uint16_t members = 0;  // bit n stands for first_slot + n
  std::uint32_t end = 0;      // in the container's bytes; it starts where the frame before it ends

  [[nodiscard]] unsigned blocks() const { return static_cast<unsigned>(std::popcount(members)); }
  bool operator==(const Frame&) const = default;
};

// Where one slot's contents lie.
struct FramePart {
  std::uint32_t offset = 0;  // of the frame
  std::uint32_t length = 0;  // 0 if no frame has the slot
  unsigned blocks = 0;
  unsigned position = 0;  // among them
};
FramePart find_in_frames(std::span<const Frame> frames, Slot slot);

// A frame that has been made already.
struct ReadyFrame {
  Slot first_slot{};
  std::uint16_t members = 1;
  std::span<const std::byte> bytes;
};

// Packs `blocks`, the contents of the ascending `slots`, into `packed`, which must be as long. The `ready`
// frames are copied. They are ascending, and each has only such slots, with none between them left out.
std::vector<Frame> pack(std::span<const Slot> slots, std::span<const std::byte> blocks,
                        Compression compression, std::span<std::byte> packed, Effort effort = Effort::quick,
                        std::span<const ReadyFrame> ready = {});

// The length of a frame that has only this block.
std::size_t packed_length(std::span<const std::byte> block);

// Whether these blocks, a sample, suggest that compressing their neighbours is worth the work.
bool is_compressible(std::span<const std::byte> blocks);

// Gives all the blocks of a frame. False if it is damaged.
bool unpack(std::span<const std::byte> frame, std::span<std::byte> blocks);

}  // namespace slade::format
