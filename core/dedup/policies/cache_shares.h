#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "core/dedup/policies/entry_table.h"

namespace slade {

// Shares a cache among LRU lists by benefit. Each list has a weight, and keeps its entries for a time
// in proportion to it; equal weights give plain LRU.
//
// A weight starts from the list's predicted locality. It is then corrected by the hits that fall in the
// older half of the list, which are what more or less room would gain or lose. The corrections settle
// where an entry is worth the same in every list, and no other division finds more.
class CacheShares {
 public:
  explicit CacheShares(std::size_t lists) : lists_(lists) {}
  static std::size_t memory_bytes(std::size_t lists) {
    return lists * (sizeof(Share) + 2 * sizeof(std::uint16_t));
  }

  [[nodiscard]] std::size_t count() const { return lists_.size(); }
  EntryTable::List& entries(std::size_t list) { return lists_[list].entries; }
  [[nodiscard]] float weight(std::size_t list) const { return lists_[list].weight; }
  [[nodiscard]] float highest_weight() const { return highest_weight_; }

  // `age` is in additions to the cache.
  void note_hit(std::size_t list, std::uint32_t age);
  // The list to evict from. `used_at` holds each entry's time of last use. Some list must have entries.
  std::size_t choose_victim(std::span<const std::uint32_t> used_at, std::uint32_t now);

  // At the end of an interval: `localities` has, for each list, the share of its blocks that recur.
  void reweigh(std::span<const double> localities);
  void reset(std::size_t list);

 private:
  struct Share {
    EntryTable::List entries;
    float weight = 1;
    float correction = 1;
    float old_hits = 0;  // these two fade with each interval
    float room = 0;
  };

  void find_occupied();

  std::vector<Share> lists_;
  float highest_weight_ = 1;
  // The age, divided by weight, at which entries are being evicted. Zero until the cache is full.
  float horizon_ = 0;
  std::size_t victim_ = 0;
  std::size_t next_candidate_ = 0;
  std::vector<std::uint16_t> occupied_;
  std::size_t rounds_ = 0;
};

}  // namespace slade
