#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace slade {

// The cells of a map page. They are kept as runs of zeros or of rising ids while that takes less memory, so
// a leaf that was written in order takes a few bytes. Not thread-safe.
class MapCells {
 public:
  // All are zero.
  MapCells() = default;
  explicit MapCells(std::span<const std::uint64_t> cells);

  [[nodiscard]] std::uint64_t operator[](std::uint32_t index) const;
  void set(std::uint32_t index, std::uint64_t value);
  [[nodiscard]] std::vector<std::uint64_t> expand() const;

  [[nodiscard]] bool are_all_zero() const { return nonzero_cells_ == 0; }
  [[nodiscard]] std::size_t heap_bytes() const;

 private:
  [[nodiscard]] std::size_t run_of(std::uint32_t index) const;
  [[nodiscard]] std::uint64_t value_in(std::size_t run, std::uint32_t index) const;
  // Whether the run would have `value` at `index`, if it reached that far.
  [[nodiscard]] bool continues(std::size_t run, std::uint32_t index, std::uint64_t value) const;
  std::size_t start_run_at(std::uint32_t index);
  void join_to_previous(std::size_t run);

  // Each run's first index and first value. Without starts, there is a value for every cell or for none.
  std::vector<std::uint16_t> starts_;
  std::vector<std::uint64_t> values_;
  std::uint32_t nonzero_cells_ = 0;
};

}  // namespace slade
