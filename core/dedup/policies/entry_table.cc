#include "core/dedup/policies/entry_table.h"

#include <algorithm>
#include <random>
#include <utility>

#include "core/base/error.h"

namespace slade {
namespace {

constexpr std::size_t buckets_per_entry = 2;
static_assert(sizeof(EntryTable::Entry) + buckets_per_entry * sizeof(EntryTable::Index) ==
              EntryTable::entry_bytes);

constexpr std::size_t most_entries = std::size_t{1} << 30;
constexpr std::size_t first_buckets = 1 << 18;

std::uint64_t random_odd_number() {
  std::random_device source;
  return std::uint64_t{source()} << 32 | source() | 1;
}

}  // namespace

EntryTable::EntryTable(std::size_t capacity, std::size_t owners)
    : capacity_(std::clamp<std::size_t>(capacity, 1, most_entries)),
      buckets_(std::min(first_buckets, capacity_ * buckets_per_entry)),
      owned_(owners),
      multiplier_(random_odd_number()) {
  entries_.reserve(capacity_ + 1);
  entries_.emplace_back();
}

std::size_t EntryTable::bucket_of(const CacheKey& key) const {
  return (key.digest() * multiplier_ >> 32) * buckets_.size() >> 32;
}

// Happens once, while the table is still small enough for it to be quick.
void EntryTable::grow_buckets() {
  const std::vector<Index> old = std::exchange(buckets_, std::vector<Index>(capacity_ * buckets_per_entry));
  for (Index index : old) {
    while (index != none) {
      Entry& entry = entries_[index];
      index = std::exchange(entry.next_in_bucket, std::exchange(buckets_[bucket_of(entry.key)], index));
    }
  }
}

EntryTable::Index EntryTable::find(const CacheKey& key) const {
  Index index = buckets_[bucket_of(key)];
  while (index != none && entries_[index].key != key) index = entries_[index].next_in_bucket;
  return index;
}

EntryTable::Index EntryTable::add(const CacheKey& key, BlockId id, StreamIndex owner, List& list) {
  invariant(!full(), "a cache makes room before it adds");
  if (++size_ * buckets_per_entry > buckets_.size()) grow_buckets();
  Index index = first_unused_;
  if (index == none) {
    index = static_cast<Index>(entries_.size());
    entries_.emplace_back();
  } else {
    first_unused_ = entries_[index].next_in_bucket;
  }
  entries_[index] = {key, id, none, none, std::exchange(buckets_[bucket_of(key)], index), owner, 0};
  ++owned_[owner];
  link(index, list);
  return index;
}

void EntryTable::set_owner(Index index, StreamIndex owner) {
  --owned_[std::exchange(entries_[index].owner, owner)];
  ++owned_[owner];
}

void EntryTable::remove(Index index, List& list) {
  unlink(index, list);
  Index* pointer = &buckets_[bucket_of(entries_[index].key)];
  while (*pointer != index) pointer = &entries_[*pointer].next_in_bucket;
  *pointer = std::exchange(entries_[index].next_in_bucket, std::exchange(first_unused_, index));
  --owned_[entries_[index].owner];
  --size_;
}

void EntryTable::move(Index index, List& from, List& to) {
  unlink(index, from);
  link(index, to);
}

void EntryTable::make_oldest(Index index, List& list) {
  unlink(index, list);
  entries_[index].older = none;
  entries_[index].newer = list.oldest;
  (list.oldest == none ? list.newest : entries_[list.oldest].older) = index;
  list.oldest = index;
  ++list.size;
}

void EntryTable::link(Index index, List& list) {
  entries_[index].newer = none;
  entries_[index].older = list.newest;
  (list.newest == none ? list.oldest : entries_[list.newest].newer) = index;
  list.newest = index;
  ++list.size;
}

void EntryTable::unlink(Index index, List& list) {
  const Entry& entry = entries_[index];
  (entry.newer == none ? list.newest : entries_[entry.newer].older) = entry.older;
  (entry.older == none ? list.oldest : entries_[entry.older].newer) = entry.newer;
  --list.size;
}

std::size_t EntryTable::memory_bytes() const {
  return fixed_bytes(owned_.size()) + (entries_.size() - 1) * sizeof(Entry) + buckets_.size() * sizeof(Index);
}

}  // namespace slade
