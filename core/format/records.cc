#include "core/format/records.h"

#include <xxhash.h>
#ifdef SLADE_HAVE_XXH_DISPATCH
#include <xxh_x86dispatch.h>
#endif

#include <array>
#include <cstring>

#include "core/format/bytes.h"

namespace slade::format {
namespace {

constexpr std::array usage_fields{&Usage::logical,
                                  &Usage::stored,
                                  &Usage::pending,
                                  &Usage::damaged,
                                  &Usage::written,
                                  &Usage::zero,
                                  &Usage::inline_deduplicated,
                                  &Usage::post_deduplicated};

constexpr std::uint64_t most_device_blocks = std::uint64_t{1} << 50;

void put(ByteWriter& writer, const Usage& usage) {
  for (const auto field : usage_fields) writer.number(usage.*field);
}

Usage take_usage(ByteReader& reader) {
  Usage usage;
  for (const auto field : usage_fields) usage.*field = reader.number();
  return usage;
}

}  // namespace

Usage& Usage::operator+=(const Usage& delta) {
  for (const auto field : usage_fields) this->*field += delta.*field;
  return *this;
}

std::string encode(const PoolRecord& record) {
  ByteWriter writer;
  writer.number(record.last_container).number(record.last_page).number(record.last_volume);
  put(writer, record.usage);
  for (const std::uint64_t used : record.used_blocks) writer.number(used);
  return writer.take();
}

PoolRecord decode_pool(std::string_view bytes) {
  ByteReader reader(bytes, "the pool's record");
  PoolRecord record;
  record.last_container = reader.number();
  record.last_page = reader.number();
  record.last_volume = reader.number_up_to(UINT32_MAX);
  record.usage = take_usage(reader);
  while (!reader.at_end()) record.used_blocks.push_back(reader.number());
  return record;
}

std::string encode(const DeviceRecord& record) {
  return ByteWriter()
      .text(record.path)
      .number(record.blocks)
      .number(raw(record.tier))
      .number(raw(record.medium))
      .take();
}

DeviceRecord decode_device(std::string_view bytes) {
  ByteReader reader(bytes, "a device's record");
  DeviceRecord record;
  record.path = reader.text();
  record.blocks = reader.number_up_to(most_device_blocks);
  record.tier = reader.number_up_to(Tier::fast);
  record.medium = reader.number_up_to(Medium::hdd);
  reader.finish();
  return record;
}

std::string encode(const VolumeRecord& record) {
  ByteWriter writer;
  writer.number(raw(record.kind)).text(record.name).number(record.size_bytes);
  return writer.text(record.domain_name).number(raw(record.domain)).take();
}

VolumeRecord decode_volume(std::string_view bytes) {
  ByteReader reader(bytes, "a volume's record");
  VolumeRecord record;
  record.kind = reader.number_up_to(VolumeRecord::Kind::deleted);
  record.name = reader.text();
  record.size_bytes = reader.number();
  record.domain_name = reader.text();
  record.domain = reader.number_up_to(DomainId{UINT32_MAX});
  reader.finish();
  return record;
}

std::string encode(const VolumeState& record) {
  ByteWriter writer;
  put(writer.number(raw(record.root)), record.usage);
  return writer.take();
}

VolumeState decode_volume_state(std::string_view bytes) {
  ByteReader reader(bytes, "a volume's state");
  VolumeState record;
  record.root = PageId{reader.number()};
  record.usage = take_usage(reader);
  reader.finish();
  return record;
}

std::vector<Extent> ContainerRecord::space() const {
  std::vector<Extent> all = extents;
  for (const auto& [slot, place] : patches) all.push_back(place);
  return all;
}

std::string encode(const ContainerRecord& record) {
  ByteWriter writer;
  writer.number(raw(record.stage)).number(raw(record.layout)).number(raw(record.domain));
  writer.number(raw(record.origin)).number(record.slots).number(record.damaged.size());
  for (const Slot slot : record.damaged) writer.number(slot);
  writer.number(record.patches.size());
  for (const auto& [slot, place] : record.patches)
    writer.number(slot).number(place.device).number(place.first);
  for (const Extent& extent : record.extents) {
    writer.number(extent.device).number(extent.first).number(extent.blocks);
  }
  return writer.take();
}

ContainerRecord decode_container(std::string_view bytes) {
  ByteReader reader(bytes, "a container's record");
  ContainerRecord record;
  record.stage = reader.number_up_to(ContainerRecord::Stage::done);
  record.layout = reader.number_up_to(ContainerRecord::Layout::plain);
  record.domain = reader.number_up_to(DomainId{UINT32_MAX});
  record.origin = reader.number_up_to(VolumeId{UINT32_MAX});
  record.slots = reader.number_up_to(container_slots);
  for (Slot left = reader.number_up_to(record.slots); left > 0; --left) {
    record.damaged.insert(reader.number_up_to(record.slots - 1));
  }
  for (Slot left = reader.number_up_to(record.slots); left > 0; --left) {
    Extent& place = record.patches[reader.number_up_to(record.slots - 1)];
    place = {reader.number_up_to(UINT32_MAX), reader.number_up_to(most_device_blocks), 1};
  }
  std::uint64_t blocks = 0;
  while (!reader.at_end()) {
    Extent& extent = record.extents.emplace_back();
    extent.device = reader.number_up_to(UINT32_MAX);
    extent.first = reader.number_up_to(most_device_blocks);
    extent.blocks = reader.number_up_to(record.slots - blocks);
    reader.require(extent.blocks > 0);
    blocks += extent.blocks;
  }
  reader.require(blocks == 0 || blocks == record.slots);
  return record;
}

std::string encode(BlockId id) {
  return ByteWriter().number(id.packed()).take();
}

BlockId decode_block_id(std::string_view bytes) {
  ByteReader reader(bytes, "an index entry");
  const BlockId id(reader.number());
  reader.finish();
  return id;
}

std::string encode(DomainId domain) {
  return ByteWriter().number(raw(domain)).take();
}

DomainId decode_domain(std::string_view bytes) {
  return ByteReader(bytes, "a retired container's record").number_up_to(DomainId{UINT32_MAX});
}

std::string encode(std::span<const std::uint64_t> checksums) {
  ByteWriter writer;
  for (const std::uint64_t sum : checksums) writer.fixed(sum);
  return writer.take();
}

std::vector<std::uint64_t> decode_checksums(std::string_view bytes) {
  ByteReader reader(bytes, "a container's list of checksums");
  reader.require(bytes.size() <= container_slots * sizeof(std::uint64_t));
  std::vector<std::uint64_t> checksums;
  checksums.reserve(bytes.size() / sizeof(std::uint64_t));
  while (!reader.at_end()) checksums.push_back(reader.fixed<std::uint64_t>());
  return checksums;
}

std::string encode(std::span<const Fingerprint> fingerprints) {
  return {reinterpret_cast<const char*>(fingerprints.data()), fingerprints.size_bytes()};
}

std::vector<Fingerprint> decode_fingerprints(std::string_view bytes) {
  const std::size_t count = bytes.size() / sizeof(Fingerprint);
  ByteReader(bytes, "a container's list of fingerprints")
      .require(bytes.size() % sizeof(Fingerprint) == 0 && count <= container_slots);
  std::vector<Fingerprint> fingerprints(count);
  if (count > 0) std::memcpy(fingerprints.data(), bytes.data(), bytes.size());
  return fingerprints;
}

std::uint64_t checksum(std::span<const std::byte> bytes) {
  return XXH3_64bits(bytes.data(), bytes.size());
}

}  // namespace slade::format
