#pragma once

#include <array>
#include <bitset>
#include <span>
#include <vector>

#include "core/format/deltas.h"

namespace slade {

// Chooses the few bases that have most of one block's data, by their features, which is far quicker than
// trying them.
class Cover {
 public:
  explicit Cover(std::span<const std::uint32_t> features);

  [[nodiscard]] bool has_considered(BlockId base) const;
  void consider(BlockId base, std::span<const std::uint32_t> features);
  // Data that has moved lies across two blocks. This gives the one before or after each candidate whose first
  // or last bytes the block has.
  [[nodiscard]] std::vector<BlockId> find_overlaps() const;
  // Ascending. None if they have so little of the block that a delta is not worth a try.
  [[nodiscard]] format::Bases choose() const;

 private:
  static constexpr std::size_t most_features = 512;
  using Shared = std::bitset<most_features>;
  struct Candidate {
    BlockId id;
    Shared shared;
    bool shares_start = false;
    bool shares_end = false;
  };

  // Open addressing. A cell has the number of a feature, from 1.
  [[nodiscard]] std::size_t cell_of(std::uint32_t feature) const;

  std::array<std::uint16_t, 4 * most_features> cells_{};
  std::vector<std::uint32_t> features_;
  std::vector<Candidate> candidates_;
};

}  // namespace slade
