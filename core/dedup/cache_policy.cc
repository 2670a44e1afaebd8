#include "core/dedup/cache_policy.h"

#include "core/dedup/entry_table.h"
#include "core/error.h"

namespace slade {
namespace {

class LruPolicy final : public CachePolicy {
 public:
  explicit LruPolicy(std::size_t memory_bytes) : table_(memory_bytes / EntryTable::entry_bytes) {}

  BlockId find(VolumeId /*stream*/, const CacheKey& key) override {
    const EntryTable::Index index = table_.find(key);
    if (index != EntryTable::none) table_.move(index, recency_, recency_);
    return table_[index].id;
  }

  void insert(VolumeId /*stream*/, const CacheKey& key, BlockId id) override {
    if (const EntryTable::Index index = table_.find(key); index != EntryTable::none) {
      table_[index].id = id;
      return;
    }
    if (table_.full()) table_.remove(recency_.oldest, recency_);
    table_.add(key, id, recency_);
  }

 private:
  EntryTable table_;
  EntryTable::List recency_;
};

}  // namespace

std::span<const std::string_view> cache_policy_names() {
  static constexpr std::array<std::string_view, 2> names{"lru", "none"};
  return names;
}

std::unique_ptr<CachePolicy> make_cache_policy(std::string_view name, std::size_t memory_bytes) {
  if (name == "none") return nullptr;
  if (name == "lru") return std::make_unique<LruPolicy>(memory_bytes);
  throw Error(EINVAL, "\"{}\" is not a cache policy", name);
}

}  // namespace slade
