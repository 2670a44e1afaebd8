#include <gtest/gtest.h>

#include <algorithm>

#include "core/pool/pool.h"
#include "tests/benchmarks/seeking_disks.h"
#include "tests/support/basics.h"

namespace slade::test {
namespace {

// A volume on one modelled hard disk. A plain start sets read-ahead going, and what follows alternates
// between containers.
class ReadingAheadOnAHardDisk : public testing::Test {
 protected:
  static constexpr std::uint64_t request = 64;
  static constexpr std::uint64_t start = 2 * request;
  static constexpr std::uint64_t containers = 16;
  static constexpr std::uint64_t used = 16;  // of each
  static constexpr std::uint64_t length = start + containers * used;

  ReadingAheadOnAHardDisk() {
    Pool pool(options(0));
    pool.catalog().create("a", gib, "default");
    Volume& volume = *pool.catalog().find("a").volume;
    const auto write = [&](std::uint64_t first, std::uint64_t count) {
      const Buffer buffer = Buffer::from_heap(count);
      std::ranges::fill(buffer.bytes(), std::byte{1});
      volume.reactor().run(volume.write(first * block_bytes, count * block_bytes, buffer));
    };
    write(0, start);
    for (std::uint64_t i = 0; i < containers; ++i) {
      for (std::uint64_t j = 0; j < used; ++j) write(start + j * containers + i, 1);
      write(100'000, container_slots - used);
    }
    pool.close();
  }

  // In the model's seconds.
  double restore(unsigned read_copy_percent) {
    Pool pool(options(read_copy_percent));
    disks->take_seconds();
    Volume& volume = *pool.catalog().find("a").volume;
    volume.reactor().run(read_all(volume));
    pool.close();
    return disks->take_seconds();
  }

  static Task<> read_all(Volume& volume) {
    const Buffer buffer = Buffer::from_heap(request);
    for (std::uint64_t first = 0; first < length; first += request)
      co_await volume.read(first * block_bytes, request * block_bytes, buffer.bytes());
  }

  [[nodiscard]] PoolOptions options(unsigned read_copy_percent) const {
    PoolOptions made{{scratch / "pool", MemoryBudget::divide(256 * mib), {.opener = disks}},
                     {"none", {}},
                     1,
                     read_copy_percent};
    made.storage.devices.specs.push_back({scratch / "disk", gib, format::Medium::hdd});
    return made;
  }

  const ScratchDirectory scratch;
  const std::shared_ptr<SeekingDisks> disks = std::make_shared<SeekingDisks>();
};

TEST_F(ReadingAheadOnAHardDisk, AnEagerReaderCostsOneSeekAContainer) {
  const double transfer = static_cast<double>(length * block_bytes) / SeekingDisks::bytes_per_second;
  constexpr std::uint64_t to_start_and_close = 4;
  EXPECT_LE(restore(0) - transfer, (containers + to_start_and_close) * SeekingDisks::seek_seconds);
}

TEST_F(ReadingAheadOnAHardDisk, WritesNoCopiesThatAShortRestoreWouldWaitFor) {
  const double without = restore(0);
  EXPECT_LE(restore(2), without * 1.05);
  EXPECT_LE(restore(2), without * 1.05);
}

}  // namespace
}  // namespace slade::test
