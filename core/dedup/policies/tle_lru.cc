// TLE-LRU and TLC-LRU as Wu et al. give them: an LRU list for each stream, and a cache shared according to
// each stream's temporal locality indicator (TLI), the number of duplicates in its part of an interval.

#include <algorithm>
#include <random>

#include "core/dedup/locality/locality_monitor.h"
#include "core/dedup/policies/list_policy.h"
#include "core/dedup/policies/policies.h"
#include "core/dedup/policies/segment_tree.h"

namespace slade {
namespace {

// A stream is not admitted while another's TLI is this many times its own. The paper gives no figure.
constexpr double much_higher = 1000;
// Keeps 1/TLI finite.
constexpr double least_tli = 0.1;

class PrioritisedLru final : public ListPolicy {
 public:
  PrioritisedLru(std::size_t budget_bytes, LocalityMonitor::Method method)
      : ListPolicy(
            budget_bytes,
            fixed_bytes(streams_for(budget_bytes)) + LocalityMonitor::fixed_bytes(streams_for(budget_bytes)),
            LocalityMonitor::bytes_per_cache_entry(method)),
        monitor_(method, streams_for(budget_bytes), table_.capacity()),
        lists_(streams_for(budget_bytes)),
        eviction_(lists_.size()) {}

  BlockId find(StreamIndex stream, const CacheKey& key) override {
    const Index index = table_.find(key);
    monitor_.observe(stream, key, index != EntryTable::none);
    if (index == EntryTable::none) return {};
    EntryTable::List& list = lists_[table_[index].owner];
    table_.move(index, list, list);
    return table_[index].id;
  }

  LocalityMonitor* monitor() override { return &monitor_; }

  void reweigh() override {
    highest_tli_ = 0;
    for (std::size_t stream = 0; stream < lists_.size(); ++stream) {
      highest_tli_ =
          std::max(highest_tli_, monitor_.predicted_tli(static_cast<StreamIndex>(stream)).value_or(0));
    }
    for (std::size_t stream = 0; stream < lists_.size(); ++stream)
      update_segment(static_cast<StreamIndex>(stream));
  }

  [[nodiscard]] bool admits(StreamIndex stream) const override {
    return tli(stream) * much_higher >= highest_tli_;
  }

 private:
  static std::size_t fixed_bytes(std::size_t streams) {
    return streams * sizeof(EntryTable::List) + SegmentTree::memory_bytes(streams);
  }

  // A stream that has not been measured yet gets the benefit of the doubt.
  [[nodiscard]] double tli(StreamIndex stream) const {
    return std::max(monitor_.predicted_tli(stream).value_or(highest_tli_), least_tli);
  }

  // Every cached fingerprint has the priority 1/TLI. Given once to a stream, whatever it holds, the
  // priority would let the best streams take all the cache, and empty the merely good ones.
  void update_segment(StreamIndex stream) {
    eviction_.set(stream, static_cast<float>(lists_[stream].size / tli(stream)));
  }

  void add(StreamIndex stream, const CacheKey& key, BlockId id, Index /*ghost*/) override {
    if (!admits(stream)) return;
    if (table_.full()) {
      const auto victim =
          static_cast<StreamIndex>(eviction_.at(std::uniform_real_distribution<float>()(random_)));
      table_.remove(lists_[victim].oldest, lists_[victim]);
      update_segment(victim);
    }
    table_.add(key, id, stream, lists_[stream]);
    update_segment(stream);
  }

  [[nodiscard]] std::size_t other_bytes() const override {
    return fixed_bytes(lists_.size()) + monitor_.memory_bytes();
  }

  LocalityMonitor monitor_;
  std::vector<EntryTable::List> lists_;
  SegmentTree eviction_;
  double highest_tli_ = 0;
  std::minstd_rand random_;
};

}  // namespace

std::unique_ptr<CachePolicy> make_tle_lru_policy(std::size_t budget_bytes, const CacheTuning& tuning) {
  return std::make_unique<PrioritisedLru>(budget_bytes, LocalityMonitor::Method{tuning.locality_sample});
}

std::unique_ptr<CachePolicy> make_tlc_lru_policy(std::size_t budget_bytes) {
  return std::make_unique<PrioritisedLru>(budget_bytes, LocalityMonitor::Method{});
}

}  // namespace slade
