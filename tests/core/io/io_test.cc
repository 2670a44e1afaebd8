#include <gtest/gtest.h>
#include <sys/uio.h>

#include <random>
#include <set>

#include "core/base/error.h"
#include "core/base/range_set.h"
#include "core/io/blocking_pool.h"
#include "core/io/buffer_pool.h"
#include "core/io/device.h"
#include "core/io/reactor.h"
#include "core/io/waiting.h"
#include "core/volume/range_lock.h"
#include "tests/support/basics.h"

namespace slade::test {
namespace {

TEST(RangeSet, AgreesWithAPlainSet) {
  std::mt19937 random(1);
  RangeSet ranges;
  std::set<std::uint64_t> model;
  for (int step = 0; step < 3000; ++step) {
    const RangeSet::Range range{random() % 200, 1 + random() % 20};
    const bool inserts = random() % 2 == 0;
    ranges.erase(range);
    if (inserts) ranges.insert(range);
    for (std::uint64_t n = range.first; n < range.end(); ++n) {
      model.erase(n);
      if (inserts) model.insert(n);
    }
    std::set<std::uint64_t> held;
    for (const auto& [first, count] : ranges.runs()) {
      ASSERT_FALSE(held.contains(first - 1)) << "neighbours are joined";
      for (std::uint64_t n = first; n < first + count; ++n) held.insert(n);
    }
    ASSERT_EQ(held, model);
    ASSERT_EQ(ranges.size(), model.size());
  }
}

Task<int> one() {
  co_return 1;
}

TEST(Task, AMillionThatNeverSuspendDoNotGrowTheStack) {
  int sum = 0;
  const auto add_up = [](int& total) -> Task<> {
    for (int i = 0; i < 1'000'000; ++i) total += co_await one();
  };
  Reactor().run(add_up(sum));
  EXPECT_EQ(sum, 1'000'000);
}

TEST(BlockingPool, PassesAFailureBackToTheReactor) {
  Reactor reactor;
  BlockingPool pool(1);
  const std::function<void()> work = [] { throw Error(EIO, "it broke"); };
  EXPECT_EQ(failure_of([&] { reactor.run(pool.run(work)); }), "it broke");
}

Task<> borrow(BufferPool& pool, std::size_t blocks, std::vector<std::size_t>& order) {
  const Buffer buffer = co_await pool.acquire(blocks);
  order.push_back(blocks);
  co_await Reactor::current().enter();
}

TEST(BufferPool, ALargeRequestIsNotOvertakenBySmallOnes) {
  std::vector<std::size_t> order;
  const auto compete = [](std::vector<std::size_t>& served) -> Task<> {
    BufferPool pool(8 * block_bytes);
    TaskGroup group;
    for (const std::size_t blocks : {2, 8, 1, 3}) group.spawn(borrow(pool, blocks, served));
    co_await group.join();
  };
  Reactor().run(compete(order));
  EXPECT_EQ(order, (std::vector<std::size_t>{2, 8, 1, 3}));
}

Task<> lock_briefly(RangeLock& lock, std::uint64_t first, std::uint64_t end, char name, std::string& order) {
  const BlockRange range{BlockNumber{first}, BlockNumber{end}};
  const RangeLock::Guard guard = co_await lock.acquire(range);
  order += name;
  co_await Reactor::current().enter();
}

TEST(RangeLock, OverlapsGoInOrderAndOthersPass) {
  std::string order;
  const auto compete = [](std::string& served) -> Task<> {
    RangeLock lock;
    TaskGroup group;
    group.spawn(lock_briefly(lock, 0, 2, 'a', served));
    group.spawn(lock_briefly(lock, 1, 4, 'b', served));
    group.spawn(lock_briefly(lock, 3, 5, 'c', served));  // free, but behind b
    group.spawn(lock_briefly(lock, 5, 6, 'd', served));
    co_await group.join();
  };
  Reactor().run(compete(order));
  EXPECT_EQ(order, "adbc");
}

// As io_uring answers while the kernel cannot start a thread for it.
class WorkerlessDevice final : public Device {
 public:
  [[nodiscard]] const std::string& path() const override { return path_; }
  [[nodiscard]] std::uint64_t size_bytes() const override { return block_bytes; }
  void extend(std::uint64_t /*bytes*/) override {}
  void discard(std::uint64_t /*offset*/, std::uint64_t /*length*/) override {}

 private:
  void sync_once() override {}
  Task<int> read_some(std::uint64_t offset, std::span<const iovec> into) override {
    return write_some(offset, into);
  }
  Task<int> write_some(std::uint64_t /*offset*/, std::span<const iovec> from) override {
    co_return ++attempts_ % 3 == 0 ? static_cast<int>(from.front().iov_len) : -ECANCELED;
  }

  std::string path_ = "workerless";
  int attempts_ = 0;
};

TEST(Device, TriesAgainWhatTheKernelNeverBegan) {
  WorkerlessDevice device;
  const Buffer block = Buffer::from_heap(1);
  iovec piece{block.bytes().data(), block_bytes};
  Reactor reactor;
  reactor.run(device.write(0, {&piece, 1}));
  reactor.run(device.read(0, block.bytes()));
  EXPECT_EQ(device.written_bytes(), block_bytes);
  EXPECT_EQ(device.read_bytes(), block_bytes);
}

}  // namespace
}  // namespace slade::test
