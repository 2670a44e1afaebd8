#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "core/base/units.h"

// The keys of the metadata database.
namespace slade::format {

// The first byte of a key, which says what its value is.
enum class Table : char {
  anchors = 'A',
  deltas = 'B',
  has_deltas = 'E',
  has_orphans = 'O',
  unsearched = 'U',
  weak = 'W',
  pool = 'P',
  device = 'D',
  log_position = 'L',
  volume = 'V',
  volume_state = 'S',
  zone = 'a',
  deferred_users = 'b',
  container = 'c',
  damaged = 'd',
  page_users = 'e',
  fingerprints = 'f',
  dead_page = 'g',
  hooks = 'h',
  locator = 'i',
  scattered = 'j',
  checksums = 'k',
  rewritable = 'l',
  map_page = 'm',
  counts = 'n',
  read_copy = 'o',
  pending = 'p',
  uncompressed = 'q',
  retired = 'r',
  sparse = 's',
  on_fast_tier = 't',
  unsettled = 'u',
  deferred_counts = 'v',
  forwards = 'w',
  index = 'x',
  spare = 'y',
  anchor_index = 'z',
};

std::string key(Table table, std::uint64_t number);

template <class Id>
std::string key(Table table, Id id) {
  return key(table, std::uint64_t{raw(id)});
}

// For the time at which the last scrub ended.
inline std::string scrub_key() {
  return key(Table::pool, std::uint64_t{1});
}

// For the database's positions in the local commit log, and in the remote one.
inline std::string commit_log_key() {
  return key(Table::log_position, std::uint64_t{0});
}
inline std::string remote_log_key() {
  return key(Table::log_position, std::uint64_t{1});
}

std::string zone_key(DeviceId device, std::uint64_t zone);
// The device and the zone.
std::pair<DeviceId, std::uint64_t> zone_in(std::uint64_t number);

// The key of the second copy of a record that cannot be derived, and whose loss would cost whole volumes.
std::string spare_key(Table table, std::uint64_t number);

// Holds half of the fingerprint: the index is a hint, checked against the container's whole one.
std::string index_key(DomainId domain, const Fingerprint& fingerprint);

// Of either index. Such a key has no number, and its value is a block id.
inline bool is_index_entry(std::string_view key) {
  return Table{key.front()} == Table::index || Table{key.front()} == Table::anchor_index;
}

// A sparse container's key starts with how full it is, in this many steps, so the sparsest come first.
inline constexpr unsigned fullness_steps = 32;
std::uint64_t sparse_number(unsigned fullness, ContainerId id);
unsigned fullness_in(std::uint64_t number);
// For the number in any key that names a container.
ContainerId container_in(std::uint64_t number);

// One leaf of a volume's map, by its first block.
struct LeafPlace {
  VolumeId volume{};
  BlockNumber first{};

  auto operator<=>(const LeafPlace&) const = default;
};
std::uint64_t leaf_number(LeafPlace place);
LeafPlace leaf_in(std::uint64_t number);

std::uint64_t number_in_key(std::string_view key);

}  // namespace slade::format
