#include "core/format/keys.h"

#include "core/base/bytes.h"

namespace slade::format {
namespace {

constexpr std::size_t indexed_fingerprint_bytes = 16;
constexpr unsigned zone_number_bits = 40;
constexpr unsigned container_number_bits = 56;
constexpr unsigned leaf_number_bits = 32;

}  // namespace

std::string key(Table table, std::uint64_t number) {
  return ByteWriter().fixed(static_cast<std::uint8_t>(table)).fixed(number).take();
}

std::string zone_key(DeviceId device, std::uint64_t zone) {
  return key(Table::zone, std::uint64_t{raw(device)} << zone_number_bits | zone);
}

std::pair<DeviceId, std::uint64_t> zone_in(std::uint64_t number) {
  return {static_cast<DeviceId>(number >> zone_number_bits),
          number & ((std::uint64_t{1} << zone_number_bits) - 1)};
}

std::string spare_key(Table table, std::uint64_t number) {
  return key(Table::spare, std::uint64_t{static_cast<std::uint8_t>(table)} << container_number_bits | number);
}

std::string index_key(DomainId domain, const Fingerprint& fingerprint) {
  std::string made = ByteWriter().fixed(static_cast<std::uint8_t>(Table::index)).number(raw(domain)).take();
  return made.append(fingerprint.begin(), fingerprint.begin() + indexed_fingerprint_bytes);
}

std::uint64_t sparse_number(unsigned fullness, ContainerId id) {
  return std::uint64_t{fullness} << container_number_bits | raw(id);
}

unsigned fullness_in(std::uint64_t number) {
  return static_cast<unsigned>(number >> container_number_bits);
}

ContainerId container_in(std::uint64_t number) {
  return ContainerId{number & ((std::uint64_t{1} << container_number_bits) - 1)};
}

std::uint64_t leaf_number(LeafPlace place) {
  return std::uint64_t{raw(place.volume)} << leaf_number_bits | raw(place.first) / container_slots;
}

LeafPlace leaf_in(std::uint64_t number) {
  return {static_cast<VolumeId>(number >> leaf_number_bits),
          BlockNumber{(number & ((std::uint64_t{1} << leaf_number_bits) - 1)) * container_slots}};
}

std::uint64_t number_in_key(std::string_view key) {
  ByteReader reader(key, "a metadata key");
  reader.bytes(1);
  const auto number = reader.fixed<std::uint64_t>();
  reader.finish();
  return number;
}

}  // namespace slade::format
