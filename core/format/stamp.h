#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>

namespace slade::format {

// What a device says of the pool directory that last used it.
struct Stamp {
  // Stamps take turns in two blocks behind the label, so that a torn one leaves the one before.
  static constexpr std::uint64_t first_block = 1;
  static constexpr std::uint64_t blocks = 2;

  // Microseconds since 1970. It only rises, and its lowest bit says in which of the blocks it lies.
  std::uint64_t time = 0;
  std::string host{};
  std::string directory{};
  std::string directory_identity{};
  std::string directory_handle{};
  std::string device_path{};
  std::string device_identity{};  // empty for a block device

  bool operator==(const Stamp&) const = default;
};

// Very long paths are cut short.
void encode_stamp(const Stamp& stamp, std::span<std::byte> block);
// Nothing if the block is blank, torn or damaged.
std::optional<Stamp> decode_stamp(std::span<const std::byte> block);

}  // namespace slade::format
