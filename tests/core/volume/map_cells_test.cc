#include "core/volume/map_cells.h"

#include <gtest/gtest.h>

#include <random>

#include "core/format/amendments.h"

namespace slade::test {
namespace {

TEST(MapCells, ALeafThatIsWrittenInOrderTakesAFewBytes) {
  MapCells cells;
  for (const std::uint64_t first : {5000, 9000}) {
    for (std::uint32_t index = 0; index < format::table_cells; ++index) cells.set(index, first + index);
  }
  EXPECT_LT(cells.heap_bytes(), 64);
  EXPECT_EQ(MapCells(cells.expand()).heap_bytes(), 10);
}

TEST(MapCells, AgreeWithAPlainTableAndNeverTakeMore) {
  for (const std::uint32_t span : {3U, 40U, format::table_cells}) {
    std::mt19937_64 random(span);
    MapCells cells;
    std::vector<std::uint64_t> plain(format::table_cells);
    for (int step = 0; step < 4000; ++step) {
      // Around the page's two ends, with ids that continue runs, even past the highest.
      const auto index = static_cast<std::uint32_t>((random() % span - span / 2) % format::table_cells);
      const std::array<std::uint64_t, 5> values{0, 7 + index, std::uint64_t{index} - 1, random(), random()};
      plain[index] = values.at(random() % values.size());
      cells.set(index, plain[index]);
      if (step % 1000 == 999) cells = MapCells(plain);
      ASSERT_EQ(cells[index], plain[index]);
      ASSERT_EQ(cells.expand(), plain);
      ASSERT_EQ(cells.are_all_zero(), plain == std::vector<std::uint64_t>(plain.size()));
      ASSERT_LE(cells.heap_bytes(), plain.size() * sizeof(std::uint64_t));
    }
  }
}

}  // namespace
}  // namespace slade::test
