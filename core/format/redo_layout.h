#pragma once

#include <array>
#include <atomic>
#include <span>
#include <string_view>

#include "core/base/units.h"

// The redo log as it lies in its file, which is mapped into memory.
namespace slade::format {

inline constexpr std::string_view redo_file_prefix = "slade-redo-";

struct RedoHeader {
  static constexpr std::uint64_t expected_magic = 0x314f444552444c53;
  // Where the ring starts.
  static constexpr std::uint64_t bytes = 8192;

  std::uint64_t magic;
  // These two only grow, and count bytes modulo the ring's size.
  std::uint64_t oldest;
  std::uint64_t end;
  Epoch last_dropped;
  std::array<char, 64> boot;
  std::array<char, 4096> pool;
};

struct RedoRecord {
  static constexpr std::uint64_t header_bytes = 128;
  static constexpr std::size_t most_data_blocks = 256;
  static constexpr Epoch unfinished{UINT64_MAX};

  std::uint64_t bytes = 0;   // up to the next record
  Epoch epoch = unfinished;  // none for a record that means nothing
  std::uint64_t volume = 0;
  BlockRange range;
  // The blocks of the range that have a bit here follow, in order. The others are zeros.
  std::array<std::uint64_t, most_data_blocks / 64> has_data{};

  [[nodiscard]] bool has_data_at(std::uint64_t position) const {
    return position < most_data_blocks && (has_data[position / 64] >> (position % 64) & 1) != 0;
  }
  [[nodiscard]] std::span<std::byte> block(std::size_t index) {
    return {reinterpret_cast<std::byte*>(this) + header_bytes + index * block_bytes, block_bytes};
  }
  // Makes it count, after all that was written to it.
  void finish(Epoch changed_in) { std::atomic_ref(epoch).store(changed_in, std::memory_order_release); }
};

static_assert(sizeof(RedoHeader) <= RedoHeader::bytes && sizeof(RedoRecord) <= RedoRecord::header_bytes);

}  // namespace slade::format
