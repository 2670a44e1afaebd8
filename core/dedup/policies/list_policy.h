#pragma once

#include "core/dedup/cache_policy.h"
#include "core/dedup/policies/entry_table.h"

namespace slade {

// A policy that threads its entries on lists, as those of the papers do.
class ListPolicy : public CachePolicy {
 public:
  void insert(StreamIndex stream, const CacheKey& key, BlockId id) final {
    const Index index = table_.find(key);
    if (table_[index].id.is_hole()) {
      add(stream, key, id, index);
    } else {
      table_[index].id = id;
    }
  }

  [[nodiscard]] double share_of(StreamIndex stream) const final {
    return static_cast<double>(table_.owned_by(stream)) / static_cast<double>(table_.capacity());
  }

  [[nodiscard]] std::size_t memory_bytes() const final { return table_.memory_bytes() + other_bytes(); }

 protected:
  using Index = EntryTable::Index;

  // The table gets what is left after `fixed_bytes`, at `extra_entry_bytes` more than its own cost for
  // each entry.
  explicit ListPolicy(std::size_t budget_bytes, std::size_t fixed_bytes = 0,
                      std::size_t extra_entry_bytes = 0)
      : table_((budget_bytes - fixed_bytes - EntryTable::fixed_bytes(streams_for(budget_bytes) + 1)) /
                   (EntryTable::entry_bytes + extra_entry_bytes),
               streams_for(budget_bytes) + 1) {}

  // For a key that has no entry, or only a ghost: an entry with a hole for its id.
  virtual void add(StreamIndex stream, const CacheKey& key, BlockId id, Index ghost) = 0;
  [[nodiscard]] virtual std::size_t other_bytes() const { return 0; }

  EntryTable table_;
};

}  // namespace slade
