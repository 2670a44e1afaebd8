#include <gtest/gtest.h>

#include <ctime>

#include "core/pool/pool.h"
#include "tests/simulator/machine.h"
#include "tests/support/basics.h"

namespace slade::test {
namespace {

class Names : public testing::Test {
 protected:
  Names() {
    options.storage = {scratch / "pool", MemoryBudget::divide(64 * mib, {}, 0), {}, machine.environment()};
    options.storage.devices = {{{"/simulated/disk", 16 * mib}}, {}, machine.device_opener()};
  }

  ScratchDirectory scratch;
  Machine machine{1};
  PoolOptions options;
};

TEST_F(Names, ForeignSnapshotsOfRelease1GoAsideWhenTheVolumeThatHidThemLeaves) {
  {
    Pool pool(options);
    for (const std::string name : {"deleted", "renamed"}) {
      pool.catalog().create(name, mib, "alice");
      pool.catalog().create("bobs", mib, "bob");
      pool.catalog().snapshot({"bobs"}, name);
      pool.catalog().remove("bobs");
      Catalog::Listing left = pool.catalog().find("bobs@" + name);
      left.record.name = name + "@secret";
      pool.background_parts().journal.begin()->set_volume(left.volume->id(), left.record);
    }
    pool.background_parts().journal.commit_blocking();
  }
  Pool pool(options);
  pool.catalog().remove("deleted");
  pool.catalog().rename("renamed", "other");
  for (const std::string name : {"deleted", "renamed"}) {
    EXPECT_FALSE(pool.catalog().look_up(name + "@secret"));
    EXPECT_TRUE(pool.catalog().look_up("_deleted-1-" + name + "@secret"));
  }
}

TEST(Volumes, StopTheProcessIfTheyAreUsedOffTheirReactor) {
  const ScratchDirectory scratch;
  const std::string directory = scratch / "pool";
  const auto misuse = [&] {
    PoolOptions options;
    options.storage = {directory, MemoryBudget::divide(64 * mib), {.built_in_capacity_bytes = 8 * mib}};
    Pool pool(options);
    pool.catalog().create("a", mib, "default");
    pool.catalog().find("a").volume->seal();
  };
  EXPECT_DEATH(misuse(), "a volume runs on its own reactor");
}

TEST_F(Names, OnlyTheTransfersThatNobodyClaimedForAMinuteAreAbandoned) {
  Pool pool(options);
  Catalog& catalog = pool.catalog();

  const std::time_t before = std::time(nullptr);
  catalog.create("a", mib, "default");
  catalog.snapshot_for_export("a");
  catalog.begin_import("forgotten", "default");
  const std::string claimed = catalog.begin_import("claimed", "default");
  const auto client = catalog.attach(claimed, "an importer");

  catalog.abandon_unclaimed(before + 59);
  EXPECT_EQ(catalog.list().size(), 4);
  catalog.abandon_unclaimed(std::time(nullptr) + 61);
  std::vector<std::string> names;
  for (const Catalog::Listing& each : catalog.list()) names.push_back(each.record.name);
  EXPECT_EQ(names, (std::vector<std::string>{"a", claimed}));
}

}  // namespace
}  // namespace slade::test
