#include <gtest/gtest.h>

#include <random>

#include "core/format/amendments.h"
#include "core/format/hooks.h"
#include "core/format/label.h"
#include "core/format/records.h"
#include "core/format/slot_lists.h"
#include "tests/support/basics.h"

namespace slade::format {
namespace {

using namespace std::string_literals;
using test::failure_of;

std::vector<Cell> random_cells(std::mt19937_64& random) {
  std::vector<Cell> cells;
  for (int run = 0; run < 5; ++run) {
    const auto first = static_cast<std::uint32_t>(random() % 1000);
    const std::uint64_t value = random() % 3 == 0 ? 0 : random() >> (8 + random() % 56);
    const std::uint64_t step = random() % 3;
    for (std::uint32_t i = 0, length = random() % 24; i < length; ++i)
      cells.push_back({first + i, value + i * step});
  }
  return cells;
}

// RocksDB may fold any neighbouring amendments together before it folds them into the record.
template <class Encode, class Apply, class Change>
void check_folding(Table table, Encode encode, Apply apply, Change change) {
  std::mt19937_64 random(7);
  std::vector<std::uint64_t> model(table_cells);
  std::string record;
  for (int round = 0; round < 200; ++round) {
    std::string amendments;
    for (int amendment = 0; amendment < 3; ++amendment) {
      const std::vector<Cell> cells = random_cells(random);
      for (const Cell& cell : cells) change(model[cell.index], cell.value);
      amendments += encode(cells);
    }
    record = fold_record(table, record.append(fold_amendments(table, amendments)));
    std::vector<std::uint64_t> decoded(table_cells);
    apply(record, decoded);
    ASSERT_EQ(decoded, model);
  }
}

TEST(Amendments, AssignmentsFoldInAnyGrouping) {
  check_folding(Table::map_page, encode_assignments, apply_assignments,
                [](auto& cell, auto value) { cell = value; });
}

TEST(Amendments, AdditionsFoldInAnyGrouping) {
  check_folding(Table::counts, encode_additions, apply_additions,
                [](auto& cell, auto value) { cell += value; });
}

TEST(Amendments, APageWrittenInOrderIsOneRun) {
  std::vector<Cell> cells;
  for (std::uint32_t i = 0; i < table_cells; ++i) cells.push_back({i, 1024 + i});
  EXPECT_EQ(encode_assignments(cells), "\x00\xff\x0f\x80\x10"s);
}

TEST(Amendments, ARunPastTheTableIsRefused) {
  std::vector<std::uint64_t> table(10);
  const std::vector<Cell> cells{{9, 1}, {10, 1}};
  EXPECT_MENTIONS(failure_of([&] { apply_assignments(encode_assignments(cells), table); }), "malformed");
}

TEST(Amendments, AZoneKnowsItsFreeRuns) {
  const std::string record = encode_zone_change({0, 100, true}) + encode_zone_change({40, 10, false});
  const std::vector<ZoneChange> runs = free_runs(fold_record(Table::zone, record));
  ASSERT_EQ(runs.size(), 2);
  EXPECT_EQ(std::pair(runs[0].first, runs[0].blocks), std::pair(40UL, 10UL));
  EXPECT_EQ(std::pair(runs[1].first, runs[1].blocks), std::pair(100UL, zone_blocks - 100));
}

TEST(Records, HaveTheDocumentedBytes) {
  const ContainerRecord container{ContainerRecord::Stage::pending,
                                  {},
                                  DomainId{2},
                                  VolumeId{3},
                                  300,
                                  {{DeviceId{1}, 16, 300}},
                                  {Slot{7}},
                                  {{Slot{9}, {DeviceId{0}, 32, 1}}}};
  EXPECT_EQ(encode(container),
            "\x01\x00\x00\x02\x03\xac\x02\x00\x00\x01\x07\x01\x09\x00\x20\x01\x10\xac\x02"s);
  EXPECT_EQ(decode_container(encode(container)), container);
  const VolumeRecord volume{VolumeRecord::Kind::snapshot, "vm", 512, "d", DomainId{1}, 9,
                            {true, false, 3, 4}};
  EXPECT_EQ(encode(volume), "\x01\x02vm\x80\x04\x01\x64\x01\x09\x01\x00\x03\x04"s);
  EXPECT_EQ(decode_volume(encode(volume)), volume);
  const PoolRecord pool{1, 2, 3, {4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14}, {15}, 16, 17, Epoch{18}, 1};
  EXPECT_EQ(encode(pool), "\x01\x02\x03\x10\x11\x12\x04\x05\x06\x07\x08\x09\x0a\x0b\x0c\x0d\x0e\x0f");
  EXPECT_EQ(decode_pool(encode(pool)), pool);
  const ReadCopyRecord read_copy{{BlockId(9), BlockId(7)}, {{DeviceId{1}, 16, 2}}};
  EXPECT_EQ(encode(read_copy), "\x02\x12\x03\x01\x10\x02");
  EXPECT_EQ(decode_read_copy(encode(read_copy)), read_copy);
  EXPECT_EQ(key(Table::counts, ContainerId{258}), "n\0\0\0\0\0\0\x01\x02"s);
  EXPECT_EQ(checksum({}), 0x2d06800538d394c2);
}

TEST(Records, HaveWhatVersion2AddsAtTheirEnds) {
  const Usage usage{.dead_bytes = 4, .rewritable = 5};
  const PoolRecord pool{.last_container = 9, .usage = usage, .used_blocks = {7}, .last_unsurveyed = 3};
  EXPECT_TRUE(encode(pool).ends_with("\x07" + encode_number(UINT64_MAX) + "\x03\x04\x05"));
  EXPECT_EQ(decode_pool(encode(pool)), pool);
  EXPECT_EQ(encode(VolumeState{{}, usage}), encode(VolumeState()) + "\x04\x05");
  EXPECT_EQ(decode_volume_state(encode(VolumeState{{}, usage})).usage, usage);
  const ContainerRecord container{
      .stage = ContainerRecord::Stage::indexed, .is_surveyed = true, .is_ordered = true};
  EXPECT_EQ(encode(container).front(), 2 + 4 + 8);
  EXPECT_EQ(decode_container(encode(container)), container);
}

TEST(SlotLists, ThinnedOnesHaveOnlyWhatIsNotZeroAndRefuseToBeCut) {
  EXPECT_EQ(encode_thinned(std::vector<std::uint64_t>{0, 0, 7}), "\x03\x04\0\0\0\0\0\0\0\x07\0"s);
  std::mt19937_64 random(3);
  for (int round = 0; round < 200; ++round) {
    std::vector<Fingerprint> list(1 + random() % container_slots);
    const std::uint64_t one_in = 1 + random() % 20;
    std::size_t kept = 0;
    for (Fingerprint& each : list) {
      if (random() % one_in == 0) each.fill(static_cast<std::uint8_t>(1 + kept++ % 255));
    }
    const std::string bytes = encode_thinned(list);
    ASSERT_EQ(decode_fingerprints(bytes), list);
    ASSERT_LE(bytes.size(), kept * sizeof(Fingerprint) + list.size() / 8 + 4);
    if (kept > 0) {
      ASSERT_NE(failure_of([&] { decode_fingerprints(bytes.substr(0, bytes.size() - 2)); }), "");
    }
  }
  EXPECT_EQ(encode_hooks(DomainId{1}, 0, std::vector<Fingerprint>(5)), "");
}

TEST(Frames, GiveBackEverySlotInEveryMode) {
  const std::vector<Slot> slots{Slot{0}, Slot{1}, Slot{2}, Slot{15}, Slot{16}, Slot{40}, Slot{1023}};
  std::string data;
  for (const Slot slot : slots)
    data += slot == Slot{2} || slot == Slot{40} ? test::blocks(raw(slot)) : test::text_blocks(raw(slot) + 1);
  for (const auto& [mode, count] :
       {std::pair{Compression::none, 7}, {Compression::zstd, 7}, {Compression::dense, 4}}) {
    std::vector<std::byte> packed(data.size());
    ContainerRecord record{.compression = mode,
                           .slots = 1024,
                           .frames = pack(slots, std::as_bytes(std::span(data)), mode, packed)};
    record.extents = {{DeviceId{0}, 16, blocks_covering(record.frames.back().end)}};
    ASSERT_EQ(decode_container(encode(record)), record);
    EXPECT_EQ(record.frames.size(), count);
    EXPECT_EQ(record.is_shrunk(), mode != Compression::none);
    for (std::size_t i = 0; i < slots.size(); ++i) {
      const FramePart part = find_in_frames(record.frames, slots[i]);
      std::string whole(part.blocks * block_bytes, '\0');
      ASSERT_TRUE(unpack(std::span(packed).subspan(part.offset, part.length),
                         std::as_writable_bytes(std::span(whole))));
      EXPECT_SAME_BYTES(whole.substr(part.position * block_bytes, block_bytes),
                        data.substr(i * block_bytes, block_bytes));
    }
    for (const std::uint32_t absent : {3, 17, 41, 1022}) EXPECT_FALSE(record.has_place_for(Slot{absent}));
  }
}

TEST(Records, ACutOneIsRefused) {
  const std::string whole = encode(VolumeRecord{{}, "name", gib, "default", DomainId{1}});
  for (std::size_t length = 0; length < whole.size(); ++length) {
    EXPECT_MENTIONS(failure_of([&] { decode_volume(whole.substr(0, length)); }),
                    "a volume's record is malformed");
  }
}

TEST(Labels, NoChangedByteGoesUnnoticed) {
  const Label label{std::string(32, 'a'), 5, 99};
  std::vector<std::byte> block(block_bytes);
  encode_label(label, block);
  EXPECT_EQ(decode_label(block), label);
  for (std::size_t at = 0; at < 64; ++at) {
    std::vector<std::byte> damaged = block;
    damaged[at] ^= std::byte{1};
    std::optional<Label> decoded;
    failure_of([&] { decoded = decode_label(damaged); });
    EXPECT_EQ(decoded, std::nullopt) << at;
  }
}

}  // namespace
}  // namespace slade::format
