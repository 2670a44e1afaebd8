#include <gtest/gtest.h>

#include "core/base/error.h"
#include "core/format/anchors.h"
#include "core/format/deltas.h"
#include "core/format/records.h"
#include "tests/support/basics.h"

namespace slade::format {
namespace {

std::span<const std::byte> bytes_in(const std::string& text) {
  return std::as_bytes(std::span(text));
}

Bases bases_of(std::initializer_list<std::uint64_t> ids) {
  Bases bases;
  for (const std::uint64_t id : ids) bases.add(BlockId(id));
  return bases;
}

TEST(DeltaFrames, RebuildTheirBlocksFromTheirOwnBasesOnly) {
  const std::string bases = test::blocks(1, 3);
  const std::string moved = bases.substr(1000, block_bytes);
  const std::string edited =
      bases.substr(9000, 2000) + "something new" + bases.substr(50, block_bytes - 2013);
  for (const auto& [block, most_bytes] : {std::pair(moved, 2), std::pair(edited, 50)}) {
    const std::vector<std::byte> frame = pack_delta(bytes_in(block), bytes_in(bases));
    EXPECT_LE(frame.size(), most_bytes);
    std::array<std::byte, block_bytes> rebuilt{};
    ASSERT_TRUE(unpack_delta(frame, bytes_in(bases), rebuilt));
    EXPECT_TRUE(std::ranges::equal(rebuilt, bytes_in(block)));
    EXPECT_FALSE(unpack_delta(frame, bytes_in(bases).first(block_bytes), rebuilt));
  }
}

TEST(DeltaFrames, TakeABaseThatLooksLikeADictionaryAsPlainBytes) {
  const std::string base = "\x37\xa4\x30\xec" + test::blocks(1).substr(4);
  const std::string block = base.substr(0, 3000) + std::string(block_bytes - 3000, 'x');
  std::array<std::byte, block_bytes> rebuilt{};
  ASSERT_TRUE(unpack_delta(pack_delta(bytes_in(block), bytes_in(base)), bytes_in(base), rebuilt));
  EXPECT_TRUE(std::ranges::equal(rebuilt, bytes_in(block)));
}

TEST(DeltaLists, LoseWhatAnAmendmentReleases) {
  const std::vector<Delta> deltas{{Slot{0}, bases_of({5000, 5001})},
                                  {Slot{7}, bases_of({1030, 2, 9, 1U << 30})},
                                  {Slot{1023}, bases_of({1})}};
  EXPECT_EQ(decode_deltas(encode(deltas)), deltas);
  EXPECT_EQ(decode_deltas(encode(deltas) + encode(std::vector<Delta>{{Slot{7}}})),
            (std::vector{deltas[0], deltas[2]}));
  EXPECT_THROW(decode_deltas(encode(deltas) + encode(deltas)), Error);
  EXPECT_THROW(decode_deltas(encode(std::vector<Delta>{{Slot{1024}, bases_of({1})}})), Error);
}

TEST(Anchors, FollowTheirDataWhereverItLies) {
  const std::string data = test::blocks(1, 65);
  std::vector<AnchorHash> moved;
  for (std::size_t at = 777; at + block_bytes < data.size(); at += block_bytes)
    find_anchors(bytes_in(data).subspan(at, block_bytes), moved);
  int found = 0;
  for (std::size_t at = block_bytes; at < 64 * block_bytes; at += block_bytes) {
    std::vector<AnchorHash> own;
    find_anchors(bytes_in(data).subspan(at, block_bytes), own);
    found += std::ranges::count(moved, own.at(0)) > 0 ? 1 : 0;
  }
  EXPECT_GE(found, 60) << "of 63; one in 64 lies too near to the start of a block";
}

TEST(Anchors, AreNotInARunOfOneByte) {
  for (int byte = 0; byte < 256; ++byte) {
    std::vector<AnchorHash> found;
    find_anchors(bytes_in(std::string(block_bytes, static_cast<char>(byte))), found);
    EXPECT_TRUE(found.empty()) << byte;
  }
}

TEST(Anchors, SurviveTheirList) {
  const std::vector<Anchor> anchors{{AnchorHash{1}, true}, {}, {AnchorHash{2}, false}};
  EXPECT_EQ(decode_anchors(encode(anchors)), anchors);
  EXPECT_THROW(decode_anchors(encode(anchors) + "x"), Error);
}

}  // namespace
}  // namespace slade::format
