#pragma once

#include <bit>
#include <cstdint>
#include <initializer_list>

// The messages of vhost-user, and the split ring of virtio 1.2. Both are in the host's byte order here.
namespace slade::vhost {

static_assert(std::endian::native == std::endian::little);

enum class Request : std::uint32_t {
  get_features = 1,
  set_features = 2,
  set_owner = 3,
  reset_owner = 4,
  set_memory_table = 5,
  set_ring_size = 8,
  set_ring_addresses = 9,
  set_ring_base = 10,
  get_ring_base = 11,
  set_ring_kick = 12,
  set_ring_call = 13,
  set_ring_error = 14,
  get_protocol_features = 15,
  set_protocol_features = 16,
  get_queue_count = 17,
  enable_ring = 18,
  set_back_channel = 21,
  get_config = 24,
  get_inflight = 31,
  set_inflight = 32,
  get_most_regions = 36,
  add_region = 37,
  remove_region = 38,
};
// On the back channel.
inline constexpr Request config_has_changed{2};

struct Header {
  static constexpr std::uint32_t version = 1;
  static constexpr std::uint32_t version_mask = 3;
  static constexpr std::uint32_t is_reply = 4;
  static constexpr std::uint32_t needs_reply = 8;

  Request request{};
  std::uint32_t flags = version;
  std::uint32_t size = 0;
};

// These two number bits.
enum class Feature {
  size_max = 1,
  seg_max = 2,
  read_only = 5,
  block_size = 6,
  flush = 9,
  topology = 10,
  queues = 12,
  discard = 13,
  write_zeroes = 14,
  logs_writes = 26,
  indirect_descriptors = 28,
  event_index = 29,
  protocol_features = 30,
  version_1 = 32,
  iommu = 33,
  packed_ring = 34,
};
enum class ProtocolFeature {
  queues = 0,
  reply_ack = 3,
  back_channel = 5,
  config = 9,
  inflight = 12,
  regions = 15
};

template <class Bit>
constexpr std::uint64_t mask_of(std::initializer_list<Bit> bits) {
  std::uint64_t mask = 0;
  for (const Bit bit : bits) mask |= std::uint64_t{1} << static_cast<int>(bit);
  return mask;
}

struct RingState {
  std::uint32_t queue = 0;
  std::uint32_t number = 0;
};

// They are addresses in the front end's process.
struct RingAddresses {
  std::uint32_t queue = 0;
  std::uint32_t flags = 0;
  std::uint64_t descriptors = 0;
  std::uint64_t used = 0;
  std::uint64_t available = 0;
  std::uint64_t log = 0;
};

// In the number that comes with a queue's eventfd.
inline constexpr std::uint64_t queue_mask = 0xff;
inline constexpr std::uint64_t has_no_descriptor = 0x100;

struct Region {
  std::uint64_t guest_address = 0;
  std::uint64_t size = 0;
  std::uint64_t front_end_address = 0;
  std::uint64_t file_offset = 0;
};
// Regions follow it. The count is padding in a message about one region.
struct RegionsHeader {
  std::uint32_t count = 0;
  std::uint32_t padding = 0;
};

// The bytes follow it.
struct ConfigRange {
  std::uint32_t offset = 0;
  std::uint32_t size = 0;
  std::uint32_t flags = 0;
};

struct InflightLayout {
  std::uint64_t size = 0;
  std::uint64_t file_offset = 0;
  std::uint16_t queues = 0;
  std::uint16_t queue_size = 0;
  std::uint32_t padding = 0;
};

struct Descriptor {
  static constexpr std::uint16_t has_next = 1;
  static constexpr std::uint16_t is_writable = 2;
  static constexpr std::uint16_t is_indirect = 4;

  std::uint64_t address = 0;
  std::uint32_t length = 0;
  std::uint16_t flags = 0;
  std::uint16_t next = 0;
};

// Each ring starts with this. Its entries follow, and then the index at which the other side wants an event.
struct RingHeader {
  static constexpr std::uint16_t wants_no_events = 1;

  std::uint16_t flags = 0;
  std::uint16_t index = 0;
};

struct UsedEntry {
  std::uint32_t head = 0;
  std::uint32_t written = 0;
};

// Whether an index that has gone from `before` to `now` has passed the one at which an event is wanted.
constexpr bool has_passed(std::uint16_t wanted, std::uint16_t before, std::uint16_t now) {
  return static_cast<std::uint16_t>(now - wanted - 1) < static_cast<std::uint16_t>(now - before);
}

}  // namespace slade::vhost
