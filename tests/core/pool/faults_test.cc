// The engine on devices that fail or are slow on demand.

#include <gtest/gtest.h>

#include <cstring>
#include <future>
#include <semaphore>

#include "core/pool/pool.h"
#include "tests/simulator/machine.h"
#include "tests/support/basics.h"
#include "tests/support/client.h"

namespace slade::test {
namespace {

using Io = Machine::Io;

class Faults : public testing::Test {
 protected:
  explicit Faults(bool has_read_cache = true) {
    PoolOptions options;
    options.storage = {scratch / "pool",
                       MemoryBudget::divide(64 * mib, {}, has_read_cache ? mib : 0),
                       {},
                       machine.environment()};
    options.storage.devices = {{{"/simulated/disk", 16 * mib}}, {}, machine.device_opener()};
    pool.emplace(options);
    pool->catalog().create("a", gib, "default");
    volume = pool->catalog().find("a").volume.get();
  }

  Task<> write_task(std::uint64_t block, const std::string& data) {
    const Buffer buffer = Buffer::from_heap(data.size() / block_bytes);
    std::memcpy(buffer.bytes().data(), data.data(), data.size());
    co_await volume->write(block * block_bytes, data.size(), buffer);
  }
  Task<> read_task(std::uint64_t block, const Buffer& into) {
    co_await volume->read(block * block_bytes, into.bytes().size(), into.bytes());
  }
  Task<> flush_task() { co_await volume->flush(); }

  void write(std::uint64_t block, const std::string& data) { volume->reactor().run(write_task(block, data)); }
  void flush() { volume->reactor().run(flush_task()); }
  std::string read(std::uint64_t block, std::size_t count) {
    const Buffer buffer = Buffer::from_heap(count);
    volume->reactor().run(read_task(block, buffer));
    return {reinterpret_cast<const char*>(buffer.bytes().data()), buffer.bytes().size()};
  }

  ScratchDirectory scratch;
  Machine machine{1};
  std::optional<Pool> pool;
  Volume* volume = nullptr;
};

class UncachedFaults : public Faults {
 protected:
  UncachedFaults() : Faults(false) {}
};

class FailedChange : public Faults,
                     public testing::WithParamInterface<std::tuple<std::pair<Io, const char*>, bool>> {
 protected:
  FailedChange() : Faults(std::get<bool>(GetParam())) {}
};

INSTANTIATE_TEST_SUITE_P(
    Faults, FailedChange,
    testing::Combine(testing::Values(std::pair{Io::device_write, "cannot write device /simulated/disk"},
                                     std::pair{Io::device_sync, "cannot sync device /simulated/disk"},
                                     std::pair{Io::file_write, "cannot write the pool's metadata"},
                                     std::pair{Io::file_sync, "cannot write the pool's metadata"}),
                     testing::Bool()),
    [](const auto& each) { return std::to_string(each.index); });

TEST_P(FailedChange, TurnsThePoolReadOnlyForGoodAndReadsGoOn) {
  const auto [failing_io, cause] = std::get<0>(GetParam());
  write(0, blocks(1, 10));
  flush();
  machine.set_plan({.fail_at_io = 0, .failing_io = failing_io});
  write(10, blocks(11, 10));
  for (int attempt = 0; attempt < 2; ++attempt) EXPECT_EQ(errno_of([&] { flush(); }), EIO);
  EXPECT_EQ(errno_of([&] { write(0, blocks(99)); }), EROFS);
  EXPECT_EQ(errno_of([&] { pool->catalog().remove("a"); }), EROFS);
  EXPECT_SAME_BYTES(read(0, 20), blocks(1, 20));
  EXPECT_MENTIONS(pool->stats().failure.value_or(""), cause);
  EXPECT_EQ(errno_of([&] { pool->close(); }), EIO);
}

TEST_F(Faults, ASyncThatFailedForAnotherCallerIsNotForgotten) {
  write(0, blocks(1, 10));
  machine.set_plan({.fail_at_io = 0, .failing_io = Io::device_sync});
  EXPECT_EQ(errno_of([&] { pool->device_changer().grow("/simulated/disk", 32 * mib); }), EIO);
  EXPECT_EQ(errno_of([&] { flush(); }), EIO);
  EXPECT_EQ(errno_of([&] { pool->devices().at(DeviceId{0}).sync(); }), EIO);
}

TEST_F(UncachedFaults, AFailedReadOfManyBlocksIsTriedAgainOneByOne) {
  write(0, blocks(1, 10));
  flush();
  machine.set_plan({.fail_at_io = 0, .failing_io = Io::device_read});
  EXPECT_SAME_BYTES(read(0, 10), blocks(1, 10));
  EXPECT_TRUE(machine.has_failed());
}

// Field report: the disks take 20 ms to flush. Here the first sync lasts until all guests are waiting.
TEST_F(Faults, FlushesThatWaitTogetherShareOneSync) {
  std::atomic<int> syncs = 0;
  std::binary_semaphore first_may_end(0);
  machine.before_device_sync = [&] {
    if (++syncs == 1) first_may_end.acquire();
  };
  write(0, blocks(1));
  std::future<void> first = std::async(std::launch::async, [&] { flush(); });
  wait_until("the first sync has begun", [&] { return syncs == 1; });

  const auto many = [](Volume& disk, std::function<Task<>(std::uint64_t)> write_one,
                       std::binary_semaphore& gate) -> Task<> {
    TaskGroup flushes;
    for (std::uint64_t block = 1; block <= 32; ++block) {
      co_await write_one(block);
      flushes.spawn(disk.flush());
    }
    gate.release();
    co_await flushes.join();
  };
  std::string data;
  volume->reactor().run(many(
      *volume, [&](std::uint64_t block) { return write_task(block, data = blocks(1 + block)); },
      first_may_end));
  first.get();
  EXPECT_EQ(syncs, 2);
  pool.reset();
}

}  // namespace
}  // namespace slade::test
