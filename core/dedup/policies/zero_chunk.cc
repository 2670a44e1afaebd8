// Zero-Chunk: a table of hooks, and the lists of fingerprints that followed the hooks seen lately.
//
// The paper lowers every entry's hotness at every block. Here an entry records the time at which its
// hotness will reach zero, and a clock advances instead.

#include <algorithm>

#include "core/dedup/policies/list_policy.h"
#include "core/dedup/policies/policies.h"

namespace slade {
namespace {

// Entries looked at in one search for a cold one.
constexpr int most_spared = 8;
// Hotness stops rising at this many times the first value, so that it cannot outlive its use for long.
constexpr std::int32_t most_warmings = 4;

class ZeroChunk final : public ListPolicy {
 public:
  ZeroChunk(std::size_t budget_bytes, std::uint32_t blocks_per_hook)
      : ListPolicy(budget_bytes, sizeof(std::uint32_t), sizeof(std::uint32_t)),
        blocks_per_hook_(blocks_per_hook),
        restorer_(static_cast<StreamIndex>(streams_for(budget_bytes))) {
    cold_at_.reserve(table_.capacity() + 1);
  }

  BlockId find(StreamIndex /*stream*/, const CacheKey& key) override {
    Group& group = group_of(key);
    ++group.clock;
    const Index index = table_.find(key);
    if (index != EntryTable::none) warm(index, group);
    return table_[index].id;
  }

  [[nodiscard]] bool uses_hooks() const override { return true; }
  // By the fingerprint's last bits.
  [[nodiscard]] bool is_hook(const CacheKey& key) const override {
    return __builtin_bswap32(static_cast<std::uint32_t>(key.words.back() >> 32)) % blocks_per_hook_ == 0;
  }

  std::optional<Prefetch> prefetch_for(std::span<const CacheKey> keys) override {
    const CacheKey& hook = keys.front();
    const Index index = table_.find(hook);
    if (index == EntryTable::none || is_loaded(index)) return std::nullopt;
    return Prefetch{hook, table_[index].id};
  }

  // A hook's list is what was stored after it, up to the next hook.
  void add_prefetched(StreamIndex stream, const Prefetch& wish, const ContainerListing& listing) override {
    if (const Index hook = table_.find(wish.key); hook != EntryTable::none) note_loaded(hook);
    for (std::size_t slot = raw(wish.near.slot()) + 1; slot < listing.size(); ++slot) {
      const ListedBlock& block = listing[slot];
      if (is_hook(block.key)) return;
      if (!block.id.is_hole() && table_.find(block.key) == EntryTable::none)
        add(stream, block.key, block.id, {});
    }
  }

  [[nodiscard]] std::size_t hooks_to_restore() const override { return table_.capacity() / 2; }
  [[nodiscard]] bool restores_whole_keys() const override { return true; }

  // It takes only free room, and its list is not in memory.
  void restore_key(const CacheKey& hook, BlockId id) override {
    if (table_.full() || hooks_.entries.size >= hooks_to_restore() || table_.find(hook) != EntryTable::none)
      return;
    add(restorer_, hook, id, {});
    const Index index = hooks_.entries.newest;
    table_[index].tag = static_cast<std::uint16_t>(period() - 1);
    table_.make_oldest(index, hooks_.entries);
  }

 private:
  // Hooks and other fingerprints cool by their own clocks.
  struct Group {
    EntryTable::List entries;
    std::uint32_t clock = 0;
  };

  Group& group_of(const CacheKey& key) { return is_hook(key) ? hooks_ : lists_; }
  [[nodiscard]] std::int32_t half_table() const { return static_cast<std::int32_t>(table_.capacity() / 2); }

  [[nodiscard]] std::int32_t hotness(Index index, const Group& group) const {
    const auto left = static_cast<std::int32_t>(cold_at_[index] - group.clock);
    return left / most_warmings > half_table() ? 0 : std::max(left, 0);
  }

  void warm(Index index, Group& group) {
    const std::int64_t raised = std::int64_t{hotness(index, group)} + half_table();
    cold_at_[index] = group.clock + static_cast<std::uint32_t>(
                                        std::min(raised, std::int64_t{most_warmings} * half_table()));
    table_.move(index, group.entries, group.entries);
  }

  // A hook's tag is the period in which its list was last in memory. A period turns over a quarter of
  // the table, so a list of this period is still there.
  [[nodiscard]] std::uint16_t period() const {
    return static_cast<std::uint16_t>(additions_ / (table_.capacity() / 4));
  }
  [[nodiscard]] bool is_loaded(Index hook) const { return table_[hook].tag == period(); }
  void note_loaded(Index hook) { table_[hook].tag = period(); }

  void eliminate_one() {
    Group& group = hooks_.entries.size > table_.capacity() / 2 ? hooks_ : lists_;
    for (int spared = 0; spared < most_spared && hotness(group.entries.oldest, group) > 0; ++spared) {
      table_.move(group.entries.oldest, group.entries, group.entries);
    }
    table_.remove(group.entries.oldest, group.entries);
  }

  void add(StreamIndex stream, const CacheKey& key, BlockId id, Index /*ghost*/) override {
    if (table_.full()) eliminate_one();
    ++additions_;
    Group& group = group_of(key);
    const Index index = table_.add(key, id, stream, group.entries);
    cold_at_.resize(std::max<std::size_t>(cold_at_.size(), index + 1));
    cold_at_[index] = group.clock + static_cast<std::uint32_t>(half_table());
    note_loaded(index);
  }

  [[nodiscard]] std::size_t other_bytes() const override { return cold_at_.size() * sizeof(std::uint32_t); }

  const std::uint32_t blocks_per_hook_;
  // Owns restored hooks, which are no stream's.
  const StreamIndex restorer_;
  Group hooks_;
  Group lists_;
  std::vector<std::uint32_t> cold_at_;
  std::uint64_t additions_ = 0;
};

}  // namespace

std::unique_ptr<CachePolicy> make_zero_chunk_policy(std::size_t budget_bytes, const CacheTuning& tuning) {
  return std::make_unique<ZeroChunk>(budget_bytes, tuning.zero_chunk_sampling);
}

}  // namespace slade
