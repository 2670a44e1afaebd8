#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "core/units.h"

// The keys of the metadata database.
namespace slade::format {

// The first byte of a key, which says what its value is.
enum class Table : char {
  pool = 'P',
  device = 'D',
  volume = 'V',
  volume_state = 'S',
  zone = 'a',
  container = 'c',
  damaged = 'd',
  fingerprints = 'f',
  hooks = 'h',
  checksums = 'k',
  map_page = 'm',
  counts = 'n',
  pending = 'p',
  retired = 'r',
  unsettled = 'u',
  forwards = 'w',
  index = 'x',
};

std::string key(Table table, std::uint64_t number);

template <class Id>
std::string key(Table table, Id id) {
  return key(table, std::uint64_t{raw(id)});
}

std::string zone_key(std::uint32_t device, std::uint64_t zone);

// Holds half of the fingerprint: the index is a hint, checked against the container's whole one.
std::string index_key(DomainId domain, const Fingerprint& fingerprint);

std::uint64_t number_in_key(std::string_view key);

}  // namespace slade::format
