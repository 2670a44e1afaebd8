#pragma once

#include <cstdint>
#include <string_view>

#include "core/base/units.h"

// The numbers of the NBD protocol, from doc/proto.md in the NetworkBlockDevice project.
namespace slade::nbd {

inline constexpr std::uint64_t greeting_magic = 0x4e42444d41474943;
inline constexpr std::uint64_t option_magic = 0x49484156454f5054;
inline constexpr std::uint64_t option_reply_magic = 0x3e889045565a9;
inline constexpr std::uint32_t request_magic = 0x25609513;
inline constexpr std::uint32_t simple_reply_magic = 0x67446698;
inline constexpr std::uint32_t structured_reply_magic = 0x668e33ef;

namespace handshake_flag {
inline constexpr std::uint16_t fixed_newstyle = 1 << 0;
inline constexpr std::uint16_t no_zeroes = 1 << 1;
}  // namespace handshake_flag

namespace export_flag {
inline constexpr std::uint16_t has_flags = 1 << 0;
inline constexpr std::uint16_t read_only = 1 << 1;
inline constexpr std::uint16_t flush = 1 << 2;
inline constexpr std::uint16_t fua = 1 << 3;
inline constexpr std::uint16_t rotational = 1 << 4;
inline constexpr std::uint16_t trim = 1 << 5;
inline constexpr std::uint16_t write_zeroes = 1 << 6;
inline constexpr std::uint16_t dont_fragment = 1 << 7;
inline constexpr std::uint16_t multi_conn = 1 << 8;
inline constexpr std::uint16_t cache = 1 << 10;
inline constexpr std::uint16_t fast_zero = 1 << 11;
}  // namespace export_flag

enum class Option : std::uint32_t {
  export_name = 1,
  abort = 2,
  list = 3,
  start_tls = 5,
  info = 6,
  go = 7,
  structured_reply = 8,
  list_meta_context = 9,
  set_meta_context = 10,
};

enum class OptionReply : std::uint32_t {
  ack = 1,
  server = 2,
  info = 3,
  meta_context = 4,
  unsupported = 0x80000001,
  policy = 0x80000002,
  invalid = 0x80000003,
  tls_required = 0x80000005,
  unknown_export = 0x80000006,
  shutting_down = 0x80000007,
  too_big = 0x80000009,
};

enum class Info : std::uint16_t { export_details = 0, name = 1, block_size = 3 };

enum class Command : std::uint16_t {
  read = 0,
  write = 1,
  disconnect = 2,
  flush = 3,
  trim = 4,
  cache = 5,
  write_zeroes = 6,
  block_status = 7,
};

namespace command_flag {
inline constexpr std::uint16_t fua = 1 << 0;
inline constexpr std::uint16_t no_hole = 1 << 1;
inline constexpr std::uint16_t dont_fragment = 1 << 2;
inline constexpr std::uint16_t request_one = 1 << 3;
inline constexpr std::uint16_t fast_zero = 1 << 4;
}  // namespace command_flag

enum class Chunk : std::uint16_t { none = 0, data = 1, hole = 2, block_status = 5, error = 0x8001 };
inline constexpr std::uint16_t chunk_flag_done = 1;

inline constexpr std::string_view allocation_context = "base:allocation";
inline constexpr std::uint32_t allocation_context_id = 1;
inline constexpr std::uint32_t state_hole_and_zero = 3;
// With a snapshot's name after it: the blocks that differ from that snapshot. It has QEMU's name and meaning,
// which backup tools know. The ids of those that a client has chosen follow allocation_context_id.
inline constexpr std::string_view changes_context = "qemu:dirty-bitmap:";
inline constexpr std::uint32_t state_dirty = 1;
inline constexpr std::size_t most_changes_contexts = 8;

inline constexpr std::size_t most_string_bytes = 4096;
// QEMU hangs up on an error of more than 1,000 bytes.
inline constexpr std::size_t most_message_bytes = 900;
inline constexpr std::uint32_t advertised_payload_bytes = 32 * mib;
// Some clients never ask, and send more.
inline constexpr std::uint32_t most_payload_bytes = 64 * mib;

// What a handshake agreed on.
struct Agreement {
  bool structured_replies = false;
  bool allocation_status = false;
  std::uint8_t changes_contexts = 0;
};

}  // namespace slade::nbd
