#include "core/volume/map_cells.h"

#include <algorithm>

#include "core/format/amendments.h"

namespace slade {
namespace {

// With more, a value for every cell is about as small.
constexpr std::size_t most_runs = format::table_cells * 5 / 8;

}  // namespace

MapCells::MapCells(std::span<const std::uint64_t> cells) {
  for (std::uint32_t index = 0; index < format::table_cells; ++index) {
    nonzero_cells_ += cells[index] != 0 ? 1 : 0;
    if (index > 0 && continues(starts_.size() - 1, index, cells[index])) continue;
    starts_.push_back(static_cast<std::uint16_t>(index));
    values_.push_back(cells[index]);
  }
  if (starts_.size() > most_runs) {
    starts_.clear();
    values_.assign(cells.begin(), cells.end());
  }
  starts_.shrink_to_fit();
  values_.shrink_to_fit();
}

std::size_t MapCells::run_of(std::uint32_t index) const {
  return static_cast<std::size_t>(std::ranges::upper_bound(starts_, index) - starts_.begin()) - 1;
}

std::uint64_t MapCells::value_in(std::size_t run, std::uint32_t index) const {
  return values_[run] == 0 ? 0 : values_[run] + (index - starts_[run]);
}

bool MapCells::continues(std::size_t run, std::uint32_t index, std::uint64_t value) const {
  return value == value_in(run, index) && (value == 0) == (values_[run] == 0);
}

std::uint64_t MapCells::operator[](std::uint32_t index) const {
  if (starts_.empty()) return values_.empty() ? 0 : values_[index];
  return value_in(run_of(index), index);
}

std::size_t MapCells::start_run_at(std::uint32_t index) {
  const std::size_t run = run_of(index);
  if (starts_[run] == index) return run;
  if (starts_.size() == starts_.capacity()) {
    // Doubling would waste a quarter of the cache.
    starts_.reserve(starts_.size() + starts_.size() / 4 + 2);
    values_.reserve(starts_.capacity());
  }
  const auto next = static_cast<std::ptrdiff_t>(run + 1);
  values_.insert(values_.begin() + next, value_in(run, index));
  starts_.insert(starts_.begin() + next, static_cast<std::uint16_t>(index));
  return run + 1;
}

void MapCells::join_to_previous(std::size_t run) {
  if (run == 0 || run == starts_.size() || !continues(run - 1, starts_[run], values_[run])) return;
  starts_.erase(starts_.begin() + static_cast<std::ptrdiff_t>(run));
  values_.erase(values_.begin() + static_cast<std::ptrdiff_t>(run));
}

void MapCells::set(std::uint32_t index, std::uint64_t value) {
  if ((*this)[index] != 0) --nonzero_cells_;
  if (value != 0) ++nonzero_cells_;
  if (values_.empty()) {
    starts_ = {0};
    values_ = {0};
  } else if (starts_.size() > most_runs) {
    values_ = expand();
    starts_ = std::vector<std::uint16_t>();
  }
  if (starts_.empty()) {
    values_[index] = value;
    return;
  }
  const std::size_t run = start_run_at(index);
  if (index + 1 < format::table_cells) start_run_at(index + 1);
  values_[run] = value;
  join_to_previous(run + 1);
  join_to_previous(run);
}

std::vector<std::uint64_t> MapCells::expand() const {
  if (starts_.empty() && !values_.empty()) return values_;
  std::vector<std::uint64_t> cells(format::table_cells);
  for (std::size_t run = 0; run < starts_.size(); ++run) {
    const std::uint32_t end = run + 1 < starts_.size() ? starts_[run + 1] : format::table_cells;
    for (std::uint32_t index = starts_[run]; index < end; ++index) cells[index] = value_in(run, index);
  }
  return cells;
}

std::size_t MapCells::heap_bytes() const {
  return starts_.capacity() * sizeof(std::uint16_t) + values_.capacity() * sizeof(std::uint64_t);
}

}  // namespace slade
