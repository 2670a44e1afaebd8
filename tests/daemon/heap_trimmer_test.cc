#include "daemon/heap_trimmer.h"

#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "core/base/units.h"

namespace slade::test {
namespace {

TEST(HeapTrimmer, GivesBackTheHolesInTheHeapOnceMemoryHasGrown) {
  HeapTrimmer tight(256 * mib);
  HeapTrimmer ample(64 * gib);
  std::vector<std::string> pieces(1024);
  for (std::string& piece : pieces) piece.assign(64 * kib, 'x');
  for (std::size_t i = 0; i < pieces.size(); i += 2) std::string().swap(pieces[i]);
  const std::uint64_t before = private_resident_bytes();
  ample.tend();
  EXPECT_GT(private_resident_bytes(), before - 4 * mib);
  tight.tend();
  EXPECT_LT(private_resident_bytes(), before - 24 * mib);
}

}  // namespace
}  // namespace slade::test
