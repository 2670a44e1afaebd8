#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>

// What marks a directory as a pool, and a device as part of one.
namespace slade::format {

inline constexpr std::uint32_t version = 2;
inline constexpr std::uint32_t oldest_version = 1;

// Blocks at the start of each device that hold no data. The first is the label.
inline constexpr std::uint64_t label_blocks = 16;

// 32 random hexadecimal digits.
using PoolId = std::string;

std::string encode_identity(const PoolId& pool);
// Throws if the text is malformed, or of an unknown format version.
PoolId decode_identity(std::string_view text);

struct Label {
  PoolId pool;
  std::uint32_t place = 0;
  // Random. It tells a member from a device that was labelled for its place and never joined.
  std::uint64_t serial = 0;

  bool operator==(const Label&) const = default;
};

void encode_label(const Label& label, std::span<std::byte> block);
// Nothing if the block is no label at all. Throws if it is a damaged one, or of an unknown version.
std::optional<Label> decode_label(std::span<const std::byte> block);

std::string encode_last_commit(std::uint64_t sequence);
// Nothing if it is damaged.
std::optional<std::uint64_t> decode_last_commit(std::string_view bytes);

}  // namespace slade::format
