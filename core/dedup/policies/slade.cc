// The default policy: TLE-LRU's lists and estimates, shared by measured benefit, with hooks that bring
// back the fingerprints of whole containers.

#include <algorithm>
#include <bit>
#include <random>
#include <utility>

#include "core/dedup/locality/locality_monitor.h"
#include "core/dedup/policies/cache_shares.h"
#include "core/dedup/policies/hook_table.h"
#include "core/dedup/policies/list_policy.h"
#include "core/dedup/policies/policies.h"

namespace slade {
namespace {

constexpr auto locality_method = LocalityMonitor::Method{0.15};
constexpr std::size_t budget_per_hook_byte = 8;
// A prefetch fills at most this fraction of the cache, so a small cache takes part of a container.
constexpr std::size_t entries_per_prefetched = 16;
constexpr std::size_t least_prefetch_slots = container_slots / 8;
// What is assumed of prefetched fingerprints, and of a stream that has not been measured.
constexpr double unknown_locality = 0.25;

class Slade final : public ListPolicy {
 public:
  explicit Slade(std::size_t budget_bytes)
      : ListPolicy(budget_bytes,
                   fixed_bytes(streams_for(budget_bytes)) +
                       LocalityMonitor::fixed_bytes(streams_for(budget_bytes)) +
                       budget_bytes / budget_per_hook_byte,
                   sizeof(std::uint32_t) + LocalityMonitor::bytes_per_cache_entry(locality_method)),
        prefetched_(static_cast<StreamIndex>(streams_for(budget_bytes))),
        monitor_(locality_method, prefetched_, table_.capacity()),
        shares_(prefetched_ + 1),
        foreign_hits_(prefetched_),
        hooks_(budget_bytes / budget_per_hook_byte) {
    used_at_.reserve(table_.capacity() + 1);
  }

  BlockId find(StreamIndex stream, const CacheKey& key) override {
    const Index index = table_.find(key);
    monitor_.observe(stream, key, index != EntryTable::none);
    if (index == EntryTable::none) return {};
    const StreamIndex owner = table_[index].owner;
    shares_.note_hit(owner, clock_ - std::exchange(used_at_[index], clock_));
    if (owner != stream && owner != prefetched_) ++foreign_hits_[owner];
    const StreamIndex heir =
        owner == prefetched_ || shares_.weight(stream) > shares_.weight(owner) ? stream : owner;
    table_.move(index, shares_.entries(owner), shares_.entries(heir));
    table_.set_owner(index, heir);
    return table_[index].id;
  }

  LocalityMonitor* monitor() override { return &monitor_; }

  // The estimate sees only a stream's duplicates of itself. What others found in its entries is added.
  void reweigh() override {
    std::vector<double> localities(shares_.count(), unknown_locality);
    for (StreamIndex stream = 0; stream < prefetched_; ++stream) {
      if (const std::optional<double> own = monitor_.locality(stream)) {
        localities[stream] =
            *own + foreign_hits_[stream] / 2 / std::max(monitor_.predicted_blocks(stream), 1.0);
      }
      foreign_hits_[stream] /= 2;
    }
    shares_.reweigh(localities);
  }

  void reset_stream(StreamIndex stream) override {
    shares_.reset(stream);
    foreign_hits_[stream] = 0;
  }

  [[nodiscard]] bool uses_hooks() const override { return true; }

  std::optional<Prefetch> prefetch_for(const CacheKey& hook) override {
    const std::optional<BlockId> place = hooks_.find(hook.digest());
    if (!place || table_.find(hook) != EntryTable::none) return std::nullopt;
    const std::uint32_t slots = prefetch_slots();
    return Prefetch{hook, BlockId(place->container(), Slot{raw(place->slot()) / slots * slots})};
  }

  void add_prefetched(StreamIndex /*stream*/, const Prefetch& wish,
                      const ContainerListing& listing) override {
    const std::size_t first = std::min<std::size_t>(raw(wish.near.slot()), listing.size());
    const auto part =
        std::span(listing).subspan(first, std::min<std::size_t>(prefetch_slots(), listing.size() - first));
    const auto is_the_hook = [&](const ListedBlock& block) {
      return block.key == wish.key && !block.id.is_hole();
    };
    if (std::none_of(part.begin(), part.end(), is_the_hook)) return hooks_.erase(wish.key.digest());
    for (const ListedBlock& block : part) {
      if (!block.id.is_hole() && table_.find(block.key) == EntryTable::none)
        cache(prefetched_, block.key, block.id);
    }
  }

  [[nodiscard]] std::size_t hooks_to_restore() const override { return hooks_.capacity(); }
  void restore_hook(std::uint64_t digest, BlockId id) override { hooks_.restore(digest, id); }

 private:
  static std::size_t fixed_bytes(std::size_t streams) {
    return CacheShares::memory_bytes(streams + 1) + streams * sizeof(float) + sizeof(std::uint32_t);
  }

  [[nodiscard]] std::uint32_t prefetch_slots() const {
    const std::size_t wanted = std::bit_ceil(table_.capacity() / entries_per_prefetched);
    return static_cast<std::uint32_t>(std::clamp<std::size_t>(wanted, least_prefetch_slots, container_slots));
  }

  void add(StreamIndex stream, const CacheKey& key, BlockId id, Index /*ghost*/) override {
    cache(stream, key, id);
    if (!key.is_hook()) return;
    // A stream whose data never recurs must not flush the hooks of the others either.
    const float draw = std::uniform_real_distribution<float>()(random_);
    hooks_.add(key.digest(), id, draw * draw * shares_.highest_weight() < shares_.weight(stream));
  }

  void cache(StreamIndex list, const CacheKey& key, BlockId id) {
    if (table_.full()) {
      EntryTable::List& victims = shares_.entries(shares_.choose_victim(used_at_, clock_));
      table_.remove(victims.oldest, victims);
    }
    const Index index = table_.add(key, id, list, shares_.entries(list));
    used_at_.resize(std::max<std::size_t>(used_at_.size(), index + 1));
    used_at_[index] = ++clock_;
  }

  [[nodiscard]] std::size_t other_bytes() const override {
    return fixed_bytes(prefetched_) + monitor_.memory_bytes() + hooks_.memory_bytes() +
           used_at_.size() * sizeof(std::uint32_t);
  }

  // The list, after those of the streams, of fingerprints that were prefetched and not yet used.
  const StreamIndex prefetched_;
  LocalityMonitor monitor_;
  CacheShares shares_;
  std::vector<float> foreign_hits_;  // halved at each interval
  HookTable hooks_;
  std::vector<std::uint32_t> used_at_;
  std::uint32_t clock_ = 0;
  std::minstd_rand random_;
};

}  // namespace

std::unique_ptr<CachePolicy> make_slade_policy(std::size_t budget_bytes, const CacheTuning& /*tuning*/) {
  return std::make_unique<Slade>(budget_bytes);
}

}  // namespace slade
