#pragma once

#include <array>
#include <compare>
#include <cstddef>
#include <cstdint>

namespace slade {

inline constexpr std::uint64_t kib = 1024;
inline constexpr std::uint64_t mib = 1024 * kib;
inline constexpr std::uint64_t gib = 1024 * mib;

inline constexpr std::size_t block_bytes = 4096;
inline constexpr std::uint32_t container_slots = 1024;

constexpr std::uint64_t blocks_covering(std::uint64_t bytes) {
  return bytes / block_bytes + (bytes % block_bytes == 0 ? 0 : 1);
}

// Ids start at 1 and are never reused, so the zero value means "none".
enum class ContainerId : std::uint64_t {};
enum class PageId : std::uint64_t {};
enum class VolumeId : std::uint32_t {};
enum class DomainId : std::uint32_t {};

// The number of a commit in this process.
enum class Epoch : std::uint64_t {};

// A date, in days since 1970.
enum class Day : std::uint32_t {};

// A 4 KiB position within a volume.
enum class BlockNumber : std::uint64_t {};

template <class Enum>
constexpr auto raw(Enum value) {
  return static_cast<std::underlying_type_t<Enum>>(value);
}

constexpr BlockNumber operator+(BlockNumber block, std::uint64_t count) {
  return BlockNumber{raw(block) + count};
}
constexpr std::uint64_t operator-(BlockNumber end, BlockNumber first) {
  return raw(end) - raw(first);
}

// The blocks from `first` up to, not including, `end`.
struct BlockRange {
  BlockNumber first{};
  BlockNumber end{};

  static constexpr BlockRange covering(std::uint64_t offset, std::uint64_t length) {
    return {BlockNumber{offset / block_bytes}, BlockNumber{blocks_covering(offset + length)}};
  }
  [[nodiscard]] constexpr std::uint64_t count() const { return end - first; }
  [[nodiscard]] constexpr bool overlaps(BlockRange other) const {
    return first < other.end && other.first < end;
  }
};

// A block's position within its container.
enum class Slot : std::uint32_t {};

// A device's position in the pool, from 0.
enum class DeviceId : std::uint32_t {};

// The first `count` slots or devices, for a loop.
template <class Id>
class IdRange {
 public:
  struct Iterator {
    std::uint32_t next;

    constexpr Id operator*() const { return Id{next}; }
    constexpr void operator++() { ++next; }
    constexpr bool operator==(const Iterator&) const = default;
  };

  constexpr explicit IdRange(std::size_t count) : count_(static_cast<std::uint32_t>(count)) {}
  [[nodiscard]] constexpr Iterator begin() const { return {0}; }
  [[nodiscard]] constexpr Iterator end() const { return {count_}; }

 private:
  std::uint32_t count_;
};

// The permanent name of a stored block. The default value is a hole.
class BlockId {
 public:
  constexpr BlockId() = default;
  constexpr explicit BlockId(std::uint64_t packed) : packed_(packed) {}
  constexpr BlockId(ContainerId container, Slot slot)
      : packed_(raw(container) * container_slots + raw(slot)) {}

  [[nodiscard]] constexpr ContainerId container() const { return ContainerId{packed_ / container_slots}; }
  [[nodiscard]] constexpr Slot slot() const { return static_cast<Slot>(packed_ % container_slots); }
  [[nodiscard]] constexpr std::uint64_t packed() const { return packed_; }
  [[nodiscard]] constexpr bool is_hole() const { return packed_ == 0; }
  constexpr auto operator<=>(const BlockId&) const = default;

 private:
  std::uint64_t packed_ = 0;
};

// The SHA-256 of a block.
using Fingerprint = std::array<std::uint8_t, 32>;

// A run of 4 KiB blocks on one device.
struct Extent {
  DeviceId device{};
  std::uint64_t first = 0;
  std::uint64_t blocks = 0;

  [[nodiscard]] constexpr std::uint64_t end() const { return first + blocks; }
  [[nodiscard]] constexpr bool is_followed_by(const Extent& next) const {
    return device == next.device && end() == next.first;
  }
  constexpr bool operator==(const Extent&) const = default;
};

}  // namespace slade
