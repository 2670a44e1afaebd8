#include <gtest/gtest.h>

#include <cstring>
#include <future>

#include "daemon/background_work.h"
#include "tests/support/basics.h"
#include "tests/support/live_engine.h"

namespace slade::test {
namespace {

class Claims : public testing::Test, protected LiveEngine {
 protected:
  format::Usage optimize() {
    background.optimize();
    return usage();
  }

  BackgroundWork background{pool, {.schedule = post::Schedule::manual, .workers = 4}};
};

TEST_F(Claims, NoJobTouchesAContainerThatAnotherHas) {
  write("a", 0, text_blocks(1, 10));
  write("b", 0, text_blocks(100, 20));
  {
    const post::ContainerClaims::Claim claim = background.claims().try_claim(ContainerId{1});
    EXPECT_FALSE(background.claims().try_claim(ContainerId{1}));
    const format::Usage usage = optimize();
    EXPECT_EQ(usage.pending, 10);
    EXPECT_EQ(usage.uncompressed, 10);
  }
  EXPECT_EQ(optimize().uncompressed, 0);

  trim("b", 0, 15);
  const auto moved = [this] {
    optimize();
    return background.status().figures.moved_blocks;
  };
  const std::uint64_t before = background.status().figures.moved_blocks;
  {
    const post::ContainerClaims::Claim claim = background.claims().try_claim(ContainerId{2});
    EXPECT_EQ(moved(), before);
  }
  EXPECT_GT(moved(), before);
}

TEST_F(Claims, NoJobIndexesContentsThatAnotherHas) {
  write("a", 0, blocks(1, 10));
  write("b", 0, blocks(100, 20));
  settle();
  {
    post::IndexClaims::Claim claim(background.index_claims());
    ASSERT_TRUE(
        claim.try_add(std::vector<Fingerprint>(1, parts.containers.fingerprints(ContainerId{1}).back())));
    EXPECT_EQ(optimize().pending, 10);
  }
  EXPECT_EQ(optimize().pending, 0);
}

TEST_F(Claims, FingerprintsAreTakenAllTogetherOrNotAtAll) {
  const std::array all{Fingerprint{1}, Fingerprint{2}, Fingerprint{3}};
  post::IndexClaims::Claim first(background.index_claims());
  post::IndexClaims::Claim second(background.index_claims());
  ASSERT_TRUE(first.try_add(std::span(all).last(1)));
  EXPECT_FALSE(second.try_add(all));
  EXPECT_TRUE(first.try_add(all)) << "the refused claim has kept nothing";
  std::future<void> waiting =
      std::async(std::launch::async, [&] { second.wait_for(std::span(all).first(1)); });
  first.release(std::span(all).first(1));
  waiting.get();
  EXPECT_FALSE(first.try_add(all));
}

// Neighbouring containers have the same contents, so the workers meet them at the same time.
TEST_F(Claims, WorkersThatMeetTheSameContentsStoreThemOnce) {
  for (std::uint64_t number = 0; number < 64; ++number)
    write("a", number * container_slots, blocks(1 + number / 16 * 1000 + number % 2 * 500, container_slots));
  EXPECT_EQ(optimize().stored, 4500 + 24);
  EXPECT_SAME_BYTES(read("a", 63 * std::uint64_t{container_slots}, container_slots),
                    blocks(3501, container_slots));
}

}  // namespace
}  // namespace slade::test
