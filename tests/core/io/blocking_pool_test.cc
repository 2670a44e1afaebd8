#include "core/io/blocking_pool.h"

#include <gtest/gtest.h>

#include <atomic>
#include <future>
#include <latch>
#include <set>

#include "tests/support/basics.h"

namespace slade::test {
namespace {

TEST(BlockingPool, SlowWorkGetsEveryThread) {
  constexpr int threads = 4;
  std::atomic<int> begun = 0;
  std::latch all(threads);
  BlockingPool pool(threads);
  for (int left = 2 * threads; left > 0; --left) {
    pool.submit([&] { ++begun <= threads ? all.arrive_and_wait() : void(); });
  }
  wait_until("all have begun", [&] { return begun == 2 * threads; });
}

TEST(BlockingPool, QuickWorkIsLeftToTheThreadThatIsAwake) {
  std::set<std::thread::id> used;
  std::promise<void> may_end;
  std::atomic<int> done = 0;
  Mutex mutex;
  const auto note_thread = [&] {
    const Lock lock(mutex);
    used.insert(std::this_thread::get_id());
    ++done;
  };
  BlockingPool pool(4, std::chrono::hours(1));
  pool.submit([&, end = may_end.get_future().share()] {
    note_thread();
    end.wait();
  });
  wait_until("the first has begun", [&] { return done == 1; });
  for (int left = 1000; left > 0; --left) pool.submit(note_thread);
  may_end.set_value();
  wait_until("all are done", [&] { return done == 1001; });
  EXPECT_EQ(used.size(), 1);
}

}  // namespace
}  // namespace slade::test
