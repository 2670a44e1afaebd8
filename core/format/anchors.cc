#include "core/format/anchors.h"

#include <algorithm>
#include <array>

#include "core/base/bytes.h"
#include "core/format/keys.h"

namespace slade::format {
namespace {

constexpr std::size_t anchor_window_bytes = 64;
constexpr std::uint64_t anchor_limit = UINT64_MAX / 128;
// Three blocks in ten have an anchor below it.
constexpr std::uint64_t sampled_anchor_limit = anchor_limit / 90;
constexpr std::size_t most_anchors = 16;
// Data that repeats within a block can have one at nearly every byte.
constexpr std::size_t most_anchors_with_repeats = 256;
constexpr std::uint32_t feature_limit = UINT32_MAX / 16;

// One step of SplitMix64.
constexpr std::uint64_t split_mix(std::uint64_t state) {
  state += 0x9e3779b97f4a7c15;
  state = (state ^ state >> 30) * 0xbf58476d1ce4e5b9;
  state = (state ^ state >> 27) * 0x94d049bb133111eb;
  return state ^ state >> 31;
}

// A run of one byte settles on the negative of its value here, and these bits keep that from being an anchor
// or a feature.
constexpr std::array<std::uint64_t, 256> gear = [] {
  constexpr std::uint64_t cleared_bits = std::uint64_t{1} << 63 | std::uint64_t{1} << 31;
  std::array<std::uint64_t, 256> values{};
  for (std::size_t byte = 0; byte < values.size(); ++byte) values[byte] = split_mix(byte) & ~cleared_bits;
  return values;
}();

std::uint64_t roll(std::uint64_t hash, std::byte next) {
  return 2 * hash + gear[std::to_integer<std::size_t>(next)];
}

}  // namespace

Anchor::Anchor(AnchorHash hash, bool indexed) : is_indexed(indexed) {
  const std::uint64_t mixed = split_mix(raw(hash));
  tag = std::max(static_cast<std::uint32_t>(mixed >> 33), 1U);
  if (indexed) rest = static_cast<std::uint16_t>(mixed);
}

void find_anchors(std::span<const std::byte> block, std::vector<AnchorHash>& found) {
  std::array<AnchorHash, most_anchors_with_repeats> own;
  std::size_t count = 0;
  std::uint64_t hash = 0;
  for (const std::byte each : block.first(anchor_window_bytes)) hash = roll(hash, each);
#pragma GCC unroll 8
  for (std::size_t at = anchor_window_bytes; at < block_bytes; ++at) {
    hash = roll(hash, block[at]);
    if (hash < anchor_limit) [[unlikely]]
      own[count++ % own.size()] = AnchorHash{hash};
  }
  const std::span<AnchorHash> all = std::span(own).first(std::min(count, own.size()));
  std::ranges::sort(all);
  const auto distinct = static_cast<std::size_t>(std::unique(all.begin(), all.end()) - all.begin());
  const std::span<const AnchorHash> rarest = all.first(std::min(distinct, most_anchors));
  found.insert(found.end(), rarest.begin(), rarest.end());
}

bool is_sampled(AnchorHash hash) {
  return raw(hash) < sampled_anchor_limit;
}

std::vector<std::uint32_t> find_features(std::span<const std::byte> block) {
  std::array<std::uint32_t, block_bytes> found;
  std::size_t count = 0;
  std::uint64_t hash = 0;
#pragma GCC unroll 8
  for (std::size_t at = 0; at < block_bytes; ++at) {
    hash = roll(hash, block[at]);
    found[count] = static_cast<std::uint32_t>(hash);
    count += static_cast<std::uint32_t>(hash) < feature_limit ? 1 : 0;
  }
  constexpr std::size_t most_features = 512;
  return {found.begin(), found.begin() + std::min(count, most_features)};
}

std::string anchor_key(DomainId domain, Anchor anchor) {
  ByteWriter writer;
  writer.fixed(static_cast<std::uint8_t>(Table::anchor_index)).number(raw(domain));
  return writer.fixed(anchor.tag).fixed(anchor.rest).take();
}

std::string encode(std::span<const Anchor> anchors) {
  std::string present((anchors.size() + 7) / 8, '\0');
  ByteWriter values;
  for (std::size_t i = 0; i < anchors.size(); ++i) {
    if (!anchors[i]) continue;
    present[i / 8] = static_cast<char>(present[i / 8] | 1 << i % 8);
    values.fixed(2 * anchors[i].tag + (anchors[i].is_indexed ? 1 : 0));
    if (anchors[i].is_indexed) values.fixed(anchors[i].rest);
  }
  return ByteWriter().number(anchors.size()).bytes(present).bytes(values.view()).take();
}

std::vector<Anchor> decode_anchors(std::string_view bytes) {
  ByteReader reader(bytes, "a container's list of anchors");
  std::vector<Anchor> anchors(reader.number_up_to(container_slots));
  const std::string_view present = reader.bytes((anchors.size() + 7) / 8);
  for (std::size_t i = 0; i < anchors.size(); ++i) {
    if ((static_cast<std::uint8_t>(present[i / 8]) >> i % 8 & 1) == 0) continue;
    const auto value = reader.fixed<std::uint32_t>();
    anchors[i].tag = value / 2;
    anchors[i].is_indexed = value % 2 == 1;
    reader.require(anchors[i].tag != 0);
    if (anchors[i].is_indexed) anchors[i].rest = reader.fixed<std::uint16_t>();
  }
  reader.finish();
  return anchors;
}

}  // namespace slade::format
