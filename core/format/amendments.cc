#include "core/format/amendments.h"

#include <array>

#include "core/base/bytes.h"
#include "core/base/range_set.h"

namespace slade::format {
namespace {

// A run is consecutive cells whose values rise by a fixed step: 1 for block ids written in order, 0 for
// holes and for equal counts.
std::string encode_runs(std::span<const Cell> cells) {
  ByteWriter writer;
  while (!cells.empty()) {
    const Cell first = cells.front();
    const std::uint64_t step = cells.size() > 1 && cells[1].value == first.value + 1 ? 1 : 0;
    std::size_t length = 1;
    while (length < cells.size() && cells[length].index == first.index + length &&
           cells[length].value == first.value + step * length) {
      ++length;
    }
    writer.number(first.index).number((length - 1) << 1 | step);
    writer.signed_number(static_cast<std::int64_t>(first.value));
    cells = cells.subspan(length);
  }
  return writer.take();
}

template <class Apply>
void decode_runs(std::string_view record, std::span<std::uint64_t> table, Apply apply) {
  ByteReader reader(record, "a table of block numbers");
  while (!reader.at_end()) {
    const std::uint64_t first = reader.number();
    const std::uint64_t shape = reader.number();
    auto value = static_cast<std::uint64_t>(reader.signed_number());
    const std::uint64_t length = (shape >> 1) + 1;
    reader.require(first < table.size() && length <= table.size() - first);
    for (std::uint64_t& cell : table.subspan(first, length)) {
      apply(cell, value);
      value += shape & 1;
    }
  }
}

std::vector<Cell> cells_other_than(std::uint64_t value, std::span<const std::uint64_t> table) {
  std::vector<Cell> cells;
  for (std::uint32_t index = 0; index < table.size(); ++index) {
    if (table[index] != value) cells.push_back({index, table[index]});
  }
  return cells;
}

// Cells that end up as `untouched` are left out.
std::string fold_assignments(std::string_view pieces, std::uint64_t untouched) {
  std::array<std::uint64_t, table_cells> table{};
  table.fill(untouched);
  apply_assignments(pieces, table);
  return encode_runs(cells_other_than(untouched, table));
}

std::string fold_zone(std::string_view pieces) {
  std::string record = encode_zone_change({0, zone_blocks, true});
  for (const ZoneChange& run : free_runs(pieces)) record += encode_zone_change(run);
  return record;
}

}  // namespace

std::string encode_assignments(std::span<const Cell> cells) {
  return encode_runs(cells);
}

void apply_assignments(std::string_view record, std::span<std::uint64_t> table) {
  decode_runs(record, table, [](std::uint64_t& cell, std::uint64_t value) { cell = value; });
}

std::string encode_table(std::span<const std::uint64_t> table) {
  return encode_runs(cells_other_than(0, table));
}

std::vector<std::uint64_t> decode_assignments(std::string_view record) {
  std::vector<std::uint64_t> table(table_cells);
  apply_assignments(record, table);
  return table;
}

std::string encode_additions(std::span<const Cell> cells) {
  return encode_runs(cells);
}

void apply_additions(std::string_view record, std::span<std::uint64_t> table) {
  decode_runs(record, table, [](std::uint64_t& cell, std::uint64_t value) { cell += value; });
}

std::vector<Cell> decode_additions(std::string_view record) {
  std::array<std::uint64_t, count_cells> table{};
  std::size_t end = 0;
  decode_runs(record, table, [&](std::uint64_t& cell, std::uint64_t value) {
    cell += value;
    end = std::max(end, static_cast<std::size_t>(&cell - table.data()) + 1);
  });
  return cells_other_than(0, std::span(table).first(end));
}

std::string encode_zone_change(ZoneChange change) {
  return ByteWriter().number(change.first).number(change.blocks << 1 | (change.used ? 1 : 0)).take();
}

std::vector<ZoneChange> free_runs(std::string_view record) {
  RangeSet free;
  free.insert({0, zone_blocks});
  ByteReader reader(record, "an allocation record");
  while (!reader.at_end()) {
    const std::uint64_t first = reader.number_up_to(zone_blocks);
    const std::uint64_t shape = reader.number();
    const RangeSet::Range range{first, shape >> 1};
    reader.require(range.count > 0 && range.count <= zone_blocks - first);
    free.erase(range);
    if ((shape & 1) == 0) free.insert(range);
  }
  std::vector<ZoneChange> runs;
  for (const auto& [first, count] : free.runs()) runs.push_back({first, count, false});
  return runs;
}

std::string fold_amendments(Table table, std::string pieces) {
  switch (table) {
    case Table::map_page:
    case Table::forwards: return fold_assignments(pieces, UINT64_MAX);
    case Table::counts:
    case Table::deferred_counts: return encode_runs(decode_additions(pieces));
    default: return pieces;
  }
}

std::string fold_record(Table table, std::string pieces) {
  switch (table) {
    case Table::map_page:
    case Table::forwards: return fold_assignments(pieces, 0);
    case Table::counts:
    case Table::deferred_counts: return encode_runs(decode_additions(pieces));
    case Table::zone: return fold_zone(pieces);
    default: return pieces;
  }
}

}  // namespace slade::format
