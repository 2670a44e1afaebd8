#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/base/units.h"

// An anchor is a place in a block that the 64 bytes before it have chosen, so the same data has the same
// anchors wherever it lies. They are only hints of where to look for segments.
namespace slade::format {

// The rolling hash at an anchor. The lower it is, the rarer.
enum class AnchorHash : std::uint64_t {};

// What is kept of a block's rarest anchor.
struct Anchor {
  Anchor() = default;
  Anchor(AnchorHash hash, bool indexed);

  explicit operator bool() const { return tag != 0; }
  bool operator==(const Anchor&) const = default;

  std::uint32_t tag = 0;   // 31 bits, and zero for none
  std::uint16_t rest = 0;  // more bits, for one that is in the index
  bool is_indexed = false;
};

// A block has about 32 anchors. This adds the rarest half of that to `found`, the rarest first.
void find_anchors(std::span<const std::byte> block, std::vector<AnchorHash>& found);
// Whether it is in the sample that the index has.
bool is_sampled(AnchorHash hash);

// The same hash over 32 bytes, at about one place in 16. Blocks that share data share these in proportion.
std::vector<std::uint32_t> find_features(std::span<const std::byte> block);

// The value is the id of a block that has the anchor.
std::string anchor_key(DomainId domain, Anchor anchor);

// A container's list, with one for each slot. Decoding throws Cause::damage if it is malformed.
std::string encode(std::span<const Anchor> anchors);
std::vector<Anchor> decode_anchors(std::string_view bytes);

}  // namespace slade::format
