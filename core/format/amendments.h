#pragma once

#include <absl/base/thread_annotations.h>

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/format/keys.h"

// The records that commits change piecemeal. Each has the same encoding as its own amendments, and amendments
// can be joined end to end, so a commit writes only what changed and RocksDB folds the pieces later.
namespace slade::format {

// Map pages and forwards are tables of this many 64-bit cells.
inline constexpr std::uint32_t table_cells = 1024;
static_assert(table_cells == container_slots);

inline constexpr std::uint64_t zone_blocks = 65536;

struct Cell {
  std::uint32_t index = 0;
  std::uint64_t value = 0;
};

// "These cells now hold these values", for map pages and forwards. A later cell wins.
std::string encode_assignments(std::span<const Cell> cells);
void apply_assignments(std::string_view record, std::span<std::uint64_t> table);
// A whole record, and its table_cells cells.
std::string encode_table(std::span<const std::uint64_t> table);
std::vector<std::uint64_t> decode_assignments(std::string_view record);

// A slot has two counts: of the map cells and forwards that name it, and of the deltas whose base it is. All
// those of the first kind come first.
enum class Reference : std::uint8_t { user, delta };
inline constexpr std::uint32_t count_cells = 2 * container_slots;

// "Add these values to these cells", modulo 2^64, for reference counts.
constexpr Cell addition(Slot slot, std::int64_t change, Reference kind = Reference::user) {
  return {raw(kind) * container_slots + raw(slot), static_cast<std::uint64_t>(change)};
}
constexpr Slot slot_in(Cell addition) {
  return Slot{addition.index % container_slots};
}
constexpr Reference kind_in(Cell addition) {
  return addition.index < container_slots ? Reference::user : Reference::delta;
}
std::string encode_additions(std::span<const Cell> cells);
void apply_additions(std::string_view record, std::span<std::uint64_t> table);
// One for each cell whose additions do not cancel out.
std::vector<Cell> decode_additions(std::string_view record);

// "These blocks of the zone are now used", or "now free".
struct ZoneChange {
  std::uint64_t first = 0;
  std::uint64_t blocks = 0;
  bool used = false;
};
// Calls visit(zone, first block within it, blocks) for each zone that the extent touches. It may need the
// caller's locks.
template <class Visit>
void for_each_zone(Extent extent, Visit visit) ABSL_NO_THREAD_SAFETY_ANALYSIS {
  for (std::uint64_t first = extent.first; first < extent.end();) {
    const std::uint64_t zone = first / zone_blocks;
    const std::uint64_t end = std::min(extent.end(), (zone + 1) * zone_blocks);
    visit(zone, first % zone_blocks, end - first);
    first = end;
  }
}

std::string encode_zone_change(ZoneChange change);
// The free runs of a zone, in order. The empty record is a zone that is all free.
std::vector<ZoneChange> free_runs(std::string_view record);

// A short record equal to `pieces`, which is a record and its amendments joined in order.
std::string fold_record(Table table, std::string pieces);
// A short amendment equal to `pieces`, which is amendments joined in order.
std::string fold_amendments(Table table, std::string pieces);

}  // namespace slade::format
