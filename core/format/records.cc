#include "core/format/records.h"

#include <xxhash.h>

#include <utility>
#ifdef SLADE_HAVE_XXH_DISPATCH
#include <xxh_x86dispatch.h>
#endif

#include <algorithm>
#include <array>
#include <cstring>

#include "core/base/bytes.h"
#include "core/format/slot_lists.h"

namespace slade::format {
namespace {

// Those of version 1. The others come at the end of a record, and only if they say anything.
constexpr std::array usage_fields{&Usage::logical,
                                  &Usage::stored,
                                  &Usage::pending,
                                  &Usage::damaged,
                                  &Usage::uncompressed,
                                  &Usage::on_fast_tier,
                                  &Usage::kept_duplicates,
                                  &Usage::written,
                                  &Usage::zero,
                                  &Usage::inline_deduplicated,
                                  &Usage::post_deduplicated};

constexpr std::array later_usage_fields{&Usage::dead_bytes, &Usage::rewritable, &Usage::deltas,
                                        &Usage::orphans,    &Usage::unsearched, &Usage::weak};

constexpr std::uint64_t most_device_blocks = std::uint64_t{1} << 50;
// No device has this many blocks in use.
constexpr std::uint64_t end_of_devices = UINT64_MAX;

// Added to a container's stage.
constexpr unsigned surveyed_flag = 4;
constexpr unsigned ordered_flag = 8;
constexpr unsigned searched_flag = 16;
constexpr unsigned strong_flag = 32;
constexpr unsigned dated_flag = 64;
// Added to a locator's tier.
constexpr unsigned deltas_flag = 2;

using SlotSet = std::bitset<container_slots>;

bool has_later_fields(const Usage& usage) {
  return std::ranges::any_of(later_usage_fields, [&](auto field) { return usage.*field != 0; });
}

void put_later_fields(ByteWriter& writer, const Usage& usage) {
  std::span<std::uint64_t Usage::*const> fields = later_usage_fields;
  while (!fields.empty() && usage.*fields.back() == 0) fields = fields.first(fields.size() - 1);
  for (const auto field : fields) writer.number(usage.*field);
}

void take_later_fields(ByteReader& reader, Usage& usage) {
  for (const auto field : later_usage_fields) usage.*field = reader.at_end() ? 0 : reader.number();
}

void put(ByteWriter& writer, const Usage& usage) {
  for (const auto field : usage_fields) writer.number(usage.*field);
}

Usage take_usage(ByteReader& reader) {
  Usage usage;
  for (const auto field : usage_fields) usage.*field = reader.number();
  return usage;
}

void put(ByteWriter& writer, const std::vector<Extent>& extents) {
  for (const Extent& extent : extents)
    writer.number(raw(extent.device)).number(extent.first).number(extent.blocks);
}

// They end their record. Returns their number of blocks.
std::uint64_t take_extents(ByteReader& reader, std::uint64_t most_blocks, std::vector<Extent>& extents) {
  std::uint64_t blocks = 0;
  while (!reader.at_end()) {
    Extent& extent = extents.emplace_back();
    extent.device = reader.number_up_to(DeviceId{UINT32_MAX});
    extent.first = reader.number_up_to(most_device_blocks);
    extent.blocks = reader.number_up_to(most_blocks - blocks);
    reader.require(extent.blocks > 0);
    blocks += extent.blocks;
  }
  return blocks;
}

std::uint32_t end_slot(const Frame& frame) {
  return frame.first_slot + static_cast<std::uint32_t>(std::bit_width(frame.members));
}

// A delta has one member, and is written with none.
void put(ByteWriter& writer, const std::vector<Frame>& frames, const SlotSet& deltas = {}) {
  writer.number(frames.size());
  Frame before;
  for (const Frame& frame : frames) {
    writer.number(frame.first_slot - end_slot(before))
        .number(deltas[frame.first_slot] ? 0 : frame.members)
        .number(frame.end - before.end);
    before = frame;
  }
}

std::vector<Frame> take_frames(ByteReader& reader, std::uint32_t slots, SlotSet* deltas = nullptr) {
  std::vector<Frame> frames(reader.number_up_to(slots));
  Frame before;
  for (Frame& frame : frames) {
    frame.first_slot = static_cast<std::uint16_t>(end_slot(before) + reader.number_up_to(slots));
    frame.members = reader.number_up_to<std::uint16_t>(UINT16_MAX);
    const bool is_delta = frame.members == 0 && deltas != nullptr;
    if (is_delta) frame.members = 1;
    frame.end = before.end + reader.number_up_to<std::uint32_t>(frame.blocks() * block_bytes);
    reader.require(frame.members % 2 == 1 && end_slot(frame) <= slots && frame.end > before.end);
    if (is_delta) deltas->set(frame.first_slot);
    before = frame;
  }
  return frames;
}

// The part of a volume's record that version 1 lacks.
constexpr std::uint64_t replica_flag = 1;
constexpr std::uint64_t vhost_socket_flag = 2;
constexpr std::uint64_t first_vhost_number = 4;

void put_history(ByteWriter& writer, const VolumeRecord& record) {
  format::put(writer, record.lineage);
  for (const std::uint32_t count : record.policy.keep.counts) writer.number(count);
  const VolumePolicy& policy = record.policy;
  writer.number((policy.is_replica ? replica_flag : 0) + (policy.has_vhost_socket ? vhost_socket_flag : 0) +
                policy.vhost_number * first_vhost_number);
  writer.number(raw(record.maker)).number(record.was_received ? 1 : 0);
  writer.number(record.pins.size());
  for (const Pin& pin : record.pins) writer.number(raw(pin.role)).text(pin.pool).text(pin.destination);
  format::put(writer, record.deleted_bases);
  if (!record.receipt) return;
  format::put(writer, record.receipt->snapshot);
  format::put(writer, record.receipt->base);
  writer.number(raw(record.receipt->next));
}

void take_history(ByteReader& reader, VolumeRecord& record) {
  record.lineage = take_lineage(reader);
  reader.require(static_cast<bool>(record.lineage.own));
  for (std::uint32_t& count : record.policy.keep.counts) count = reader.number_up_to(UINT32_MAX);
  const std::uint64_t serving = reader.number_up_to(first_vhost_number * UINT32_MAX + first_vhost_number - 1);
  record.policy.is_replica = (serving & replica_flag) != 0;
  record.policy.has_vhost_socket = (serving & vhost_socket_flag) != 0;
  record.policy.vhost_number = static_cast<std::uint32_t>(serving / first_vhost_number);
  record.maker = reader.number_up_to(Maker::replication);
  record.was_received = reader.number_up_to(true);
  for (std::uint64_t left = reader.number(); left > 0; --left)
    record.pins.push_back({reader.number_up_to(Pin::Role::streamed), reader.text(), reader.text()});
  record.deleted_bases = take_identities(reader);
  if (!reader.at_end())
    record.receipt = {take_identity(reader), take_identity(reader), BlockNumber{reader.number()}};
}

}  // namespace

Usage& Usage::operator+=(const Usage& change) {
  for (const auto field : usage_fields) this->*field += change.*field;
  for (const auto field : later_usage_fields) this->*field += change.*field;
  return *this;
}

Usage& Usage::operator-=(const Usage& change) {
  for (const auto field : usage_fields) this->*field -= change.*field;
  for (const auto field : later_usage_fields) this->*field -= change.*field;
  return *this;
}

Usage Usage::history() const {
  return {.written = written,
          .zero = zero,
          .inline_deduplicated = inline_deduplicated,
          .post_deduplicated = post_deduplicated};
}

PoolRecord PoolRecord::id_ceilings() const {
  constexpr std::uint64_t low_bits = 4095;
  PoolRecord ceilings{last_container | low_bits, last_page | low_bits, last_volume | low_bits, {}, {}};
  ceilings.last_unsurveyed = ceilings.last_container;
  return ceilings;
}

std::string encode(const PoolRecord& record) {
  ByteWriter writer;
  writer.number(record.last_container).number(record.last_page).number(record.last_volume);
  writer.number(record.dead_pages).number(record.redo_run).number(raw(record.redo_epoch));
  put(writer, record.usage);
  for (const std::uint64_t used : record.used_blocks) writer.number(used);
  if (has_later_fields(record.usage) || record.last_unsurveyed != record.last_container)
    put_later_fields(writer.number(end_of_devices).number(record.last_unsurveyed), record.usage);
  return writer.take();
}

PoolRecord decode_pool(std::string_view bytes) {
  ByteReader reader(bytes, "the pool's record");
  PoolRecord record;
  record.last_container = reader.number();
  record.last_page = reader.number();
  record.last_volume = reader.number_up_to(UINT32_MAX);
  record.dead_pages = reader.number();
  record.redo_run = reader.number();
  record.redo_epoch = Epoch{reader.number()};
  record.usage = take_usage(reader);
  record.last_unsurveyed = record.last_container;
  while (!reader.at_end()) {
    if (const std::uint64_t used = reader.number(); used != end_of_devices) {
      record.used_blocks.push_back(used);
      continue;
    }
    record.last_unsurveyed = reader.number();
    take_later_fields(reader, record.usage);
    reader.finish();
  }
  return record;
}

std::string encode(const DeviceRecord& record) {
  ByteWriter writer;
  writer.text(record.path).number(record.blocks).number(raw(record.tier)).number(raw(record.medium));
  writer.number(record.online_blocks).number(record.serial);
  const bool is_online = record.state == DeviceState::online;
  if (record.stamp != 0 || record.next_stamp != 0 || !is_online)
    writer.number(record.stamp).number(record.next_stamp);
  if (!is_online) writer.number(raw(record.state));
  for (const auto& [block, contents] : record.stranded) writer.number(block).text(contents);
  return writer.take();
}

DeviceRecord decode_device(std::string_view bytes) {
  ByteReader reader(bytes, "a device's record");
  DeviceRecord record;
  record.path = reader.text();
  record.blocks = reader.number_up_to(most_device_blocks);
  record.tier = reader.number_up_to(Tier::fast);
  record.medium = reader.number_up_to(Medium::hdd);
  record.online_blocks = reader.number_up_to(record.blocks);
  record.serial = reader.number();
  if (!reader.at_end()) {
    record.stamp = reader.number();
    record.next_stamp = reader.number();
  }
  if (!reader.at_end()) record.state = reader.number_up_to(DeviceState::removed);
  while (!reader.at_end()) {
    const std::uint64_t block = reader.number_up_to(record.blocks);
    const std::string& contents = record.stranded[block] = reader.text();
    reader.require(contents.size() == block_bytes && record.state != DeviceState::online);
  }
  reader.finish();
  return record;
}

std::string encode(const VolumeRecord& record) {
  ByteWriter writer;
  writer.number(raw(record.kind)).text(record.name).number(record.size_bytes);
  writer.text(record.domain_name).number(raw(record.domain)).number(record.created_at);
  const VolumePolicy& policy = record.policy;
  writer.number(policy.is_read_only ? 1 : 0).number(policy.writes_through ? 1 : 0);
  writer.number(policy.iops).number(policy.bytes_per_second);
  if (record.lineage.own) put_history(writer, record);
  return writer.take();
}

VolumeRecord decode_volume(std::string_view bytes) {
  ByteReader reader(bytes, "a volume's record");
  VolumeRecord record;
  record.kind = reader.number_up_to(VolumeRecord::Kind::snapshot);
  record.name = reader.text();
  record.size_bytes = reader.number();
  record.domain_name = reader.text();
  record.domain = reader.number_up_to(DomainId{UINT32_MAX});
  record.created_at = reader.number();
  record.policy = {reader.number_up_to(true), reader.number_up_to(true), reader.number(), reader.number()};
  if (!reader.at_end()) take_history(reader, record);
  reader.finish();
  return record;
}

std::string encode(const VolumeState& record) {
  ByteWriter writer;
  put(writer.number(raw(record.root.page)).number(raw(record.root.last_shared)), record.usage);
  if (has_later_fields(record.usage)) put_later_fields(writer, record.usage);
  return writer.take();
}

VolumeState decode_volume_state(std::string_view bytes) {
  ByteReader reader(bytes, "a volume's state");
  VolumeState record;
  record.root = {PageId{reader.number()}, PageId{reader.number()}};
  record.usage = take_usage(reader);
  if (!reader.at_end()) take_later_fields(reader, record.usage);
  reader.finish();
  return record;
}

std::uint32_t ContainerRecord::laid_out_slots() const {
  std::uint32_t count = frames.empty() && !extents.empty() ? slots : 0;
  for (const Frame& frame : frames) count += frame.blocks();
  return count;
}

bool ContainerRecord::has_place_for(Slot slot) const {
  return !extents.empty() && raw(slot) < slots && (frames.empty() || find_in_frames(frames, slot).length > 0);
}

std::vector<Extent> ContainerRecord::space() const {
  std::vector<Extent> all = extents;
  for (const auto& [slot, place] : patches) all.push_back(place);
  return all;
}

std::string encode(const ContainerRecord& record) {
  ByteWriter writer;
  writer
      .number(raw(record.stage) + (record.is_surveyed ? surveyed_flag : 0) +
              (record.is_ordered ? ordered_flag : 0) + (record.is_searched ? searched_flag : 0) +
              (record.effort == Effort::strong ? strong_flag : 0) +
              (record.compressed_on != Day{} ? dated_flag : 0))
      .number(raw(record.compression))
      .number(raw(record.tier))
      .number(raw(record.domain));
  writer.number(raw(record.origin)).number(record.slots).number(record.kept_duplicates);
  if (record.compressed_on != Day{}) writer.number(raw(record.compressed_on));
  put(writer, record.frames, record.delta_frames);
  writer.number(record.damaged.size());
  for (const Slot slot : record.damaged) writer.number(raw(slot));
  writer.number(record.patches.size());
  for (const auto& [slot, place] : record.patches)
    writer.number(raw(slot)).number(raw(place.device)).number(place.first);
  put(writer, record.extents);
  return writer.take();
}

ContainerRecord decode_container(std::string_view bytes) {
  ByteReader reader(bytes, "a container's record");
  ContainerRecord record;
  const unsigned state = reader.number_up_to(2 * dated_flag - 1);
  record.stage = static_cast<ContainerRecord::Stage>(state % surveyed_flag);
  record.is_surveyed = (state & surveyed_flag) != 0;
  record.is_ordered = (state & ordered_flag) != 0;
  record.is_searched = (state & searched_flag) != 0;
  record.effort = (state & strong_flag) != 0 ? Effort::strong : Effort::quick;
  record.compression = reader.number_up_to(Compression::dense);
  record.tier = reader.number_up_to(Tier::fast);
  record.domain = reader.number_up_to(DomainId{UINT32_MAX});
  record.origin = reader.number_up_to(VolumeId{UINT32_MAX});
  record.slots = reader.number_up_to(container_slots);
  record.kept_duplicates = reader.number_up_to(record.slots);
  if ((state & dated_flag) != 0) record.compressed_on = reader.number_up_to(Day{UINT32_MAX});
  record.frames = take_frames(reader, record.slots, &record.delta_frames);
  for (std::uint32_t left = reader.number_up_to(record.slots); left > 0; --left) {
    record.damaged.insert(reader.number_up_to(Slot{record.slots - 1}));
  }
  for (std::uint32_t left = reader.number_up_to(record.slots); left > 0; --left) {
    Extent& place = record.patches[reader.number_up_to(Slot{record.slots - 1})];
    place = {reader.number_up_to(DeviceId{UINT32_MAX}), reader.number_up_to(most_device_blocks), 1};
  }
  const std::uint64_t blocks = take_extents(reader, record.slots, record.extents);
  reader.require(record.frames.empty() ? blocks == 0 || blocks == record.slots
                                       : blocks == blocks_covering(record.frames.back().end));
  return record;
}

std::string encode(const Locator& record) {
  ByteWriter writer;
  writer.number(raw(record.tier) + (record.deltas.empty() ? 0 : deltas_flag));
  writer.text(encode_thinned(record.checksums)).number(record.first_byte);
  if (!record.deltas.empty()) writer.text(encode(record.deltas));
  put(writer, record.frames);
  put(writer, record.extents);
  return writer.take();
}

Locator decode_locator(std::string_view bytes) {
  ByteReader reader(bytes, "a locator");
  Locator record;
  const unsigned state = reader.number_up_to(2 * deltas_flag - 1);
  record.tier = static_cast<Tier>(state % deltas_flag);
  record.checksums = decode_checksums(reader.bytes(reader.number()));
  record.first_byte = reader.number_up_to<std::uint32_t>(block_bytes - 1);
  if (state >= deltas_flag) record.deltas = decode_deltas(reader.bytes(reader.number()));
  record.frames = take_frames(reader, container_slots);
  const std::uint64_t blocks = take_extents(reader, container_slots, record.extents);
  reader.require(blocks == (record.frames.empty()
                                ? record.checksums.size()
                                : blocks_covering(record.first_byte + record.frames.back().end)));
  return record;
}

std::string encode(const ReadCopyRecord& record) {
  ByteWriter writer;
  writer.number(record.originals.size());
  std::uint64_t before = 0;
  for (const BlockId id : record.originals)
    writer.signed_number(static_cast<std::int64_t>(id.packed() - std::exchange(before, id.packed())));
  put(writer, record.extents);
  return writer.take();
}

ReadCopyRecord decode_read_copy(std::string_view bytes) {
  ByteReader reader(bytes, "a dupe container's record");
  ReadCopyRecord record;
  record.originals.resize(reader.number_up_to(container_slots));
  std::uint64_t packed = 0;
  for (BlockId& id : record.originals)
    id = BlockId(packed += static_cast<std::uint64_t>(reader.signed_number()));
  reader.require(take_extents(reader, record.originals.size(), record.extents) == record.originals.size());
  return record;
}

std::string encode_number(std::uint64_t number) {
  return ByteWriter().number(number).take();
}

std::uint64_t decode_time(std::string_view bytes) {
  ByteReader reader(bytes, "the record of the last scrub");
  const std::uint64_t time = reader.number();
  reader.finish();
  return time;
}

std::uint64_t decode_number(std::string_view bytes, std::uint64_t most) {
  ByteReader reader(bytes, "the record of a shared or dead map page");
  const std::uint64_t number = reader.number_up_to(most);
  reader.finish();
  return number;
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

std::uint64_t checksum(std::span<const std::byte> bytes) {
  return XXH3_64bits(bytes.data(), bytes.size());
}

}  // namespace slade::format
