#include <gtest/gtest.h>

#include "core/metadata/metadata.h"
#include "tests/support/basics.h"

namespace slade::test {
namespace {

// Enough flushes that RocksDB would, by its defaults, both compact and stop writes for want of that.
TEST(CompactionGate, WithoutRoomCommitsGoOnAndCompactionsWait) {
  const ScratchDirectory scratch("/dev/shm");
  constexpr std::size_t flushes = 40;
  const auto open = [&] {
    return std::make_unique<Metadata>(Metadata::Options{.directory = scratch / "metadata",
                                                        .memory_bytes = 512 * kib,
                                                        .mode = Metadata::Mode::create,
                                                        .room_for_compactions = 0});
  };
  std::unique_ptr<Metadata> metadata = open();
  for (std::size_t round = 0; round < 3 * flushes; ++round) {
    Metadata::Batch batch(*metadata);
    for (std::uint64_t key = 0; key < 20; ++key)
      batch.put(format::key(format::Table::checksums, key), blocks(key + 1));
    metadata->limit_compactions(0);
    metadata->write(batch);
  }
  metadata.reset();
  metadata = open();
  EXPECT_GE(metadata->table_files().size(), flushes);
  metadata->limit_compactions(gib);
  wait_until("they have run", [&] { return metadata->table_files().size() < 8; });
  EXPECT_EQ(metadata->get(format::key(format::Table::checksums, std::uint64_t{3})), blocks(4));
}

}  // namespace
}  // namespace slade::test
