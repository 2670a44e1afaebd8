// The classic replacement policies, which know nothing of streams. They are here to be compared with.

#include <algorithm>

#include "core/dedup/policies/list_policy.h"
#include "core/dedup/policies/policies.h"

namespace slade {
namespace {

using List = EntryTable::List;

class Lru final : public ListPolicy {
 public:
  explicit Lru(std::size_t budget_bytes) : ListPolicy(budget_bytes) {}

  BlockId find(StreamIndex /*stream*/, const CacheKey& key) override {
    const Index index = table_.find(key);
    if (index != EntryTable::none) table_.move(index, recency_, recency_);
    return table_[index].id;
  }

 private:
  void add(StreamIndex stream, const CacheKey& key, BlockId id, Index /*ghost*/) override {
    if (table_.full()) table_.remove(recency_.oldest, recency_);
    table_.add(key, id, stream, recency_);
  }

  List recency_;
};

// An entry's tag is its number of hits, which saturates. Among equals, the oldest goes.
class Lfu final : public ListPolicy {
 public:
  explicit Lfu(std::size_t budget_bytes) : ListPolicy(budget_bytes, sizeof by_hits_) {}

  BlockId find(StreamIndex /*stream*/, const CacheKey& key) override {
    const Index index = table_.find(key);
    if (index == EntryTable::none) return {};
    std::uint16_t& hits = table_[index].tag;
    List& from = by_hits_[hits];
    if (hits + 1U < by_hits_.size()) ++hits;
    table_.move(index, from, by_hits_[hits]);
    return table_[index].id;
  }

 private:
  void add(StreamIndex stream, const CacheKey& key, BlockId id, Index /*ghost*/) override {
    if (table_.full()) {
      List& coldest =
          *std::find_if(by_hits_.begin(), by_hits_.end(), [](const List& list) { return list.size > 0; });
      table_.remove(coldest.oldest, coldest);
    }
    table_.add(key, id, stream, by_hits_.front());
  }
  [[nodiscard]] std::size_t other_bytes() const override { return sizeof by_hits_; }

  std::array<List, 64> by_hits_;
};

// A policy whose entries are each on one of four lists, named by the tag.
class FourListPolicy : public ListPolicy {
 protected:
  using ListPolicy::ListPolicy;

  void put_on(std::uint16_t list, Index index) {
    table_.move(index, lists_[table_[index].tag], lists_[list]);
    table_[index].tag = list;
  }
  void make_ghost(std::uint16_t from, std::uint16_t to) {
    table_[lists_[from].oldest].id = {};
    put_on(to, lists_[from].oldest);
  }
  void drop_oldest(std::uint16_t list) { table_.remove(lists_[list].oldest, lists_[list]); }
  [[nodiscard]] std::size_t size(std::uint16_t list) const { return lists_[list].size; }

  std::array<List, 4> lists_;
  // A ghost needs its whole key, so ghosts take half of the table.
  const std::size_t resident_limit_ = table_.capacity() / 2;
};

// Megiddo and Modha's adaptive replacement cache.
class Arc final : public FourListPolicy {
 public:
  explicit Arc(std::size_t budget_bytes) : FourListPolicy(budget_bytes) {}

  BlockId find(StreamIndex /*stream*/, const CacheKey& key) override {
    const Index index = table_.find(key);
    if (!table_[index].id.is_hole()) put_on(frequent, index);
    return table_[index].id;
  }

 private:
  enum : std::uint16_t { recent, frequent, recent_ghosts, frequent_ghosts };

  void add(StreamIndex stream, const CacheKey& key, BlockId id, Index ghost) override {
    if (ghost != EntryTable::none) return revive(ghost, id);
    if (size(recent) + size(recent_ghosts) >= resident_limit_) {
      drop_oldest(size(recent_ghosts) > 0 ? recent_ghosts : recent);
    } else if (table_.size() >= 2 * resident_limit_) {
      drop_oldest(frequent_ghosts);
    }
    make_room(false);
    table_.add(key, id, stream, lists_[recent]);
  }

  void revive(Index ghost, BlockId id) {
    const bool was_frequent = table_[ghost].tag == frequent_ghosts;
    if (was_frequent) {
      recent_target_ -=
          std::min(recent_target_, std::max<std::size_t>(size(recent_ghosts) / size(frequent_ghosts), 1));
    } else {
      recent_target_ += std::max<std::size_t>(size(frequent_ghosts) / size(recent_ghosts), 1);
      recent_target_ = std::min(recent_target_, resident_limit_);
    }
    make_room(was_frequent);
    table_[ghost].id = id;
    put_on(frequent, ghost);
  }

  void make_room(bool for_frequent_ghost) {
    if (size(recent) + size(frequent) < resident_limit_) return;
    const bool recent_is_over = size(recent) + (for_frequent_ghost ? 1 : 0) > recent_target_;
    if (size(recent) > 0 && (recent_is_over || size(frequent) == 0)) {
      make_ghost(recent, recent_ghosts);
    } else {
      make_ghost(frequent, frequent_ghosts);
    }
  }

  std::size_t recent_target_ = 0;
};

// Jiang and Zhang's low inter-reference recency set. An entry is "in the stack" if it was used after the
// oldest low-recency one, so times of use replace the stack and its pruning.
class Lirs final : public FourListPolicy {
 public:
  explicit Lirs(std::size_t budget_bytes)
      : FourListPolicy(budget_bytes, sizeof(std::uint64_t), sizeof(std::uint64_t)) {
    used_at_.reserve(table_.capacity() + 1);
  }

  BlockId find(StreamIndex /*stream*/, const CacheKey& key) override {
    const Index index = table_.find(key);
    if (!table_[index].id.is_hole()) use(index);
    return table_[index].id;
  }

 private:
  enum : std::uint16_t { high, low, ghosts };

  void add(StreamIndex stream, const CacheKey& key, BlockId id, Index index) override {
    if (size(low) + size(high) >= resident_limit_) make_ghost(high, ghosts);
    if (index == EntryTable::none) {
      if (table_.full()) drop_oldest(ghosts);
      index = table_.add(key, id, stream, lists_[high]);
      used_at_.resize(std::max<std::size_t>(used_at_.size(), index + 1));
      used_at_[index] = 0;
    }
    table_[index].id = id;
    use(index);
  }

  void use(Index index) {
    const bool is_low =
        table_[index].tag == low || size(low) < low_limit_ || used_at_[index] > used_at_[lists_[low].oldest];
    used_at_[index] = ++clock_;
    put_on(is_low ? low : high, index);
    if (size(low) > low_limit_) put_on(high, lists_[low].oldest);
  }

  [[nodiscard]] std::size_t other_bytes() const override { return used_at_.size() * sizeof(std::uint64_t); }

  const std::size_t low_limit_ = resident_limit_ - std::max<std::size_t>(resident_limit_ / 100, 1);
  std::vector<std::uint64_t> used_at_;
  std::uint64_t clock_ = 0;
};

}  // namespace

std::unique_ptr<CachePolicy> make_lru_policy(std::size_t budget_bytes) {
  return std::make_unique<Lru>(budget_bytes);
}

std::unique_ptr<CachePolicy> make_lfu_policy(std::size_t budget_bytes) {
  return std::make_unique<Lfu>(budget_bytes);
}

std::unique_ptr<CachePolicy> make_arc_policy(std::size_t budget_bytes) {
  return std::make_unique<Arc>(budget_bytes);
}

std::unique_ptr<CachePolicy> make_lirs_policy(std::size_t budget_bytes) {
  return std::make_unique<Lirs>(budget_bytes);
}

}  // namespace slade
