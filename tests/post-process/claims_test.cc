#include <gtest/gtest.h>

#include <cstring>

#include "daemon/background_work.h"
#include "tests/support/basics.h"

namespace slade::test {
namespace {

class Claims : public testing::Test {
 protected:
  static PoolOptions options_for(const std::string& directory) {
    PoolOptions options;
    options.storage = {directory, MemoryBudget::divide(64 * mib), {.built_in_capacity_bytes = 64 * mib}};
    options.inline_deduplication.policy = "none";
    return options;
  }

  // Each new volume fills a new container.
  void fill(const std::string& name, const std::string& data) {
    pool.catalog().create(name, gib, "default");
    const Buffer buffer = Buffer::from_heap(data.size() / block_bytes);
    std::memcpy(buffer.bytes().data(), data.data(), data.size());
    Volume& volume = *pool.catalog().find(name).volume;
    volume.reactor().run(volume.write(0, data.size(), buffer));
  }
  format::Usage optimize() {
    background.optimize();
    return pool.stats().usage;
  }

  ScratchDirectory scratch;
  Pool pool{options_for(scratch / "pool")};
  BackgroundWork background{pool, {post::Schedule::manual}};
};

TEST_F(Claims, NoJobTouchesAContainerThatAnotherHas) {
  fill("a", text_blocks(1, 10));
  fill("b", text_blocks(100, 20));
  {
    const post::ContainerClaims::Claim claim = background.claims().try_claim(ContainerId{1});
    EXPECT_FALSE(background.claims().try_claim(ContainerId{1}));
    const format::Usage usage = optimize();
    EXPECT_EQ(usage.pending, 10);
    EXPECT_EQ(usage.uncompressed, 10);
  }
  EXPECT_EQ(optimize().uncompressed, 0);

  Volume& volume = *pool.catalog().find("b").volume;
  volume.reactor().run(volume.clear(0, 15 * block_bytes, Volume::Clearing::trim));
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

}  // namespace

}  // namespace slade::test
