#pragma once

#include <algorithm>
#include <array>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/base/units.h"

// A delta is a block that is stored as segments: references to ranges of other blocks, its bases, and what is
// new. Its bytes are a frame of its container, and the container's list of deltas names the bases.
namespace slade::format {

inline constexpr std::size_t most_bases = 4;

// The bases of one delta, in the order in which its references count their bytes.
class Bases {
 public:
  void add(BlockId id) { ids_.at(size()) = id; }

  [[nodiscard]] const BlockId* begin() const { return ids_.data(); }
  [[nodiscard]] const BlockId* end() const { return ids_.data() + size(); }
  [[nodiscard]] std::size_t size() const {
    return static_cast<std::size_t>(std::ranges::find(ids_, BlockId()) - ids_.begin());
  }
  [[nodiscard]] bool empty() const { return ids_.front().is_hole(); }
  bool operator==(const Bases&) const = default;

 private:
  std::array<BlockId, most_bases> ids_{};
};

struct Delta {
  Slot slot{};
  Bases bases{};  // none in an amendment that releases them

  bool operator==(const Delta&) const = default;
};

// For ascending slots. It is a list, or an amendment to one.
std::string encode(std::span<const Delta> deltas);
// Those that still have bases, ascending. Throws Cause::damage if the list is malformed.
std::vector<Delta> decode_deltas(std::string_view bytes);

// Gives the frame, or an empty one if it would be longer than the block. `bases` is their contents, end to
// end.
std::vector<std::byte> pack_delta(std::span<const std::byte> block, std::span<const std::byte> bases);
// The frame of a block that is one range of that, and the reverse.
std::vector<std::byte> pack_range(std::size_t offset);
std::optional<std::size_t> range_offset_in(std::span<const std::byte> frame);
// False if the frame is damaged. It may lie within `block`.
bool unpack_delta(std::span<const std::byte> frame, std::span<const std::byte> bases,
                  std::span<std::byte> block);

}  // namespace slade::format
