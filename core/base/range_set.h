#pragma once

#include <cstdint>
#include <map>
#include <optional>

namespace slade {

// A set of numbers, kept as the longest possible runs. It tracks what is free, in memory and on devices.
class RangeSet {
 public:
  struct Range {
    std::uint64_t first = 0;
    std::uint64_t count = 0;
    [[nodiscard]] std::uint64_t end() const { return first + count; }
    bool operator==(const Range&) const = default;
  };

  // No number of `range` may be in the set already.
  void insert(Range range);
  // Removes whatever part of `range` is in the set.
  void erase(Range range);
  // Removes and returns the lowest run of `count` numbers, if there is one.
  std::optional<Range> take_exactly(std::uint64_t count);
  // As take_exactly, but falls back on the lowest run. The set must not be empty.
  Range take_up_to(std::uint64_t count);

  [[nodiscard]] bool contains(std::uint64_t number) const;
  [[nodiscard]] bool overlaps(Range range) const;
  [[nodiscard]] std::uint64_t size() const { return size_; }
  // First number to count, in ascending order.
  [[nodiscard]] const std::map<std::uint64_t, std::uint64_t>& runs() const { return runs_; }

 private:
  std::map<std::uint64_t, std::uint64_t> runs_;
  std::uint64_t size_ = 0;
};

}  // namespace slade
