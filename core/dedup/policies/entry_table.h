#pragma once

#include <cstdint>
#include <vector>

#include "core/dedup/cache_key.h"

namespace slade {

// A hash table of a fixed number of fingerprints, whose entries the cache policies thread on lists.
// Memory is touched only as it fills.
class EntryTable {
 public:
  using Index = std::uint32_t;
  static constexpr Index none = 0;
  // With its share of the buckets.
  static constexpr std::size_t entry_bytes = 64;

  struct Entry {
    CacheKey key;
    BlockId id;
    Index newer = none;
    Index older = none;
    Index next_in_bucket = none;
    StreamIndex owner = 0;
    std::uint16_t tag = 0;  // the policy's own; 0 when added
  };

  // Entries by recency. An entry is on at most one list.
  struct List {
    Index newest = none;
    Index oldest = none;
    std::uint32_t size = 0;
  };

  EntryTable(std::size_t capacity, std::size_t owners);
  // What it takes besides its entries.
  static std::size_t fixed_bytes(std::size_t owners) {
    return sizeof(Entry) + owners * sizeof(std::uint32_t);
  }

  // `none` if it is absent. That entry's id is always a hole.
  [[nodiscard]] Index find(const CacheKey& key) const;
  // The table must not be full, nor have the key.
  Index add(const CacheKey& key, BlockId id, StreamIndex owner, List& list);
  void set_owner(Index index, StreamIndex owner);
  [[nodiscard]] std::size_t owned_by(StreamIndex owner) const { return owned_[owner]; }
  void remove(Index index, List& list);
  // Makes the entry the newest of `to`, which may be the list that it is on.
  void move(Index index, List& from, List& to);
  void make_oldest(Index index, List& list);

  Entry& operator[](Index index) { return entries_[index]; }
  const Entry& operator[](Index index) const { return entries_[index]; }
  [[nodiscard]] std::size_t size() const { return size_; }
  [[nodiscard]] std::size_t capacity() const { return capacity_; }
  [[nodiscard]] bool full() const { return size_ == capacity_; }
  [[nodiscard]] std::size_t memory_bytes() const;

 private:
  [[nodiscard]] std::size_t bucket_of(const CacheKey& key) const;
  void grow_buckets();
  void link(Index index, List& list);
  void unlink(Index index, List& list);

  std::size_t capacity_;
  std::size_t size_ = 0;
  std::vector<Entry> entries_;  // the first is a placeholder for `none`
  std::vector<Index> buckets_;
  std::vector<std::uint32_t> owned_;
  Index first_unused_ = none;
  // Secret, so that a guest cannot craft blocks that fall in one bucket.
  std::uint64_t multiplier_;
};

}  // namespace slade
