#include <gtest/gtest.h>

#include "tests/support/bare_engine.h"

namespace slade::test {
namespace {

class ContainersInMemory : public testing::Test, protected BareEngine {
 protected:
  std::size_t count_in_memory(std::uint64_t last) {
    std::size_t found = 0;
    for (std::uint64_t id = 1; id <= last; ++id) found += containers.find(ContainerId{id}) ? 1 : 0;
    return found;
  }
};

TEST_F(ContainersInMemory, AFullOneAtRestTakesLittleMoreThanItsChecksums) {
  const ContainerId id = store_mapped(container_slots).front().container();
  EXPECT_LT(containers.load(id)->memory_bytes(), 10.5 * kib);
  EXPECT_GT(reloaded(id)->memory_bytes(), 9 * kib);
}

TEST_F(ContainersInMemory, TheTableIsBoundedByTheirSizeAndNotTheirNumber) {
  for (int left = 200; left > 0; --left) store_mapped(1);
  EXPECT_EQ(count_in_memory(200), 200);
  for (int left = 1400; left > 0; --left) store_mapped(1);
  EXPECT_LE(count_in_memory(1600) * containers.load(ContainerId{1})->memory_bytes(), mib);
}

TEST_F(ContainersInMemory, ACountMayPassWhatAByteHoldsAndComeBack) {
  const BlockId id = store_mapped(1).front();
  for (int left = 300; left > 0; --left) journal.begin()->gain(hold(id));
  commit();
  for (int left = 300; left > 0; --left) journal.begin()->lose(id);
  EXPECT_TRUE(commit().dead.empty());
  journal.begin()->lose(id);
  EXPECT_EQ(commit().dead, std::vector{id});
}

}  // namespace
}  // namespace slade::test
