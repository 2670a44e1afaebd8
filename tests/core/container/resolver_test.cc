#include "core/container/resolver.h"

#include <gtest/gtest.h>

#include "tests/support/bare_engine.h"

namespace slade::test {
namespace {

class Resolving : public testing::Test, protected BareEngine {
 protected:
  void merge(BlockId duplicate, BlockId target) {
    Hold held = hold(target);
    journal.begin()->merge(duplicate, std::move(held));
  }
  static Task<> resolve(Resolver& resolver, BlockId& id) { id = (co_await resolver.resolve(id)).id; }

  const std::array<BlockId, 3> ids{store_mapped(1).front(), store_mapped(1).front(), store_mapped(1).front()};
};

TEST_F(Resolving, FollowsAForwardThroughContainersThatAreNotInMemory) {
  merge(ids[0], ids[1]);
  commit();
  ContainerTable cold(metadata, blocking, mib, 0);
  Resolver resolver(cold);
  for (const auto& [named, expected] : {std::pair{ids[0], ids[1]}, {ids[0], ids[1]}, {ids[2], ids[2]}}) {
    BlockId id = named;
    reactor.run(resolve(resolver, id));
    EXPECT_EQ(id, expected);
  }
}

TEST_F(Resolving, FollowsAChainToItsEnd) {
  std::vector<BlockId> chain(ids.begin(), ids.end());
  for (int more = 0; more < 3; ++more) chain.push_back(store_mapped(1).front());
  for (std::size_t i = 1; i < chain.size(); ++i) merge(chain[i - 1], chain[i]);
  commit();
  Resolver resolver(containers);
  for (BlockId id : chain) {
    EXPECT_EQ(resolver.resolve_blocking(id).container->id(), chain.back().container());
    reactor.run(resolve(resolver, id));
    EXPECT_EQ(id, chain.back());
  }
}

// Only damaged metadata has such a thing.
TEST_F(Resolving, ARingOfForwardsLeadsToNothing) {
  merge(ids[0], ids[1]);
  merge(ids[1], ids[0]);
  commit();
  EXPECT_EQ(Resolver(containers).resolve_blocking(ids[0]).container, nullptr);
}

}  // namespace

}  // namespace slade::test
