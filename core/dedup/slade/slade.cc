// The default policy. TLE-LRU's estimate sorts streams into classes, and the cache learns what each
// class's fingerprints earn. Hooks bring back the fingerprints of containers.

#include "core/dedup/policies/policies.h"
#include "core/dedup/slade/fetch_planner.h"
#include "core/dedup/slade/stream_classes.h"

namespace slade {
namespace {

// A smaller cache sees too few blocks in an interval to tell streams apart.
constexpr std::size_t least_budget_for_classes = 128 * kib;
// Samples lend their memory once streams have been alike while this many times the table was looked up.
constexpr std::size_t turnovers_before_lending = 2;
// Taking it back visits every set under the cache's lock, which takes a millisecond for this many.
constexpr std::size_t most_sets_for_lending = 65'536;

std::size_t sample_bytes_per_set(const CacheTuning& tuning) {
  return WayTable::ways * LocalityMonitor::bytes_per_cache_entry({tuning.locality_sample});
}

class Slade final : public CachePolicy {
 public:
  Slade(const RankedCache::Shape& shape, const CacheTuning& tuning)
      : shape_(shape),
        prefetches_(tuning.parts.prefetching),
        can_lend_(shape.sets <= most_sets_for_lending &&
                  static_cast<double>(sample_bytes_per_set(tuning)) * (1 - LocalityMonitor::lean_share) >=
                      WayTable::way_bytes),
        cache_(shape),
        monitor_({tuning.locality_sample}, shape.streams, cache_.capacity()),
        classes_(shape.streams) {}

  void expect(std::span<const CacheKey> keys) const override { cache_.warm(keys); }

  BlockId find(StreamIndex stream, const CacheKey& key) override {
    const RankedCache::Hit hit = cache_.use(stream, key);
    monitor_.observe(stream, key, !hit.id.is_hole());
    classes_.note_look_up(stream, hit);
    return hit.id;
  }

  void insert(StreamIndex stream, const CacheKey& key, BlockId id) override {
    if (!WayTable::can_hold(id)) return;
    cache_.store(stream, key, id);
    if (key.is_hook() && prefetches_) cache_.add_hook(stream, key.digest(), id.container());
  }

  LocalityMonitor* monitor() override { return &monitor_; }

  void reweigh() override {
    if (shape_.classes > 1) {
      if (classes_.sort(monitor_)) streams_differed_at_ = cache_.look_ups();
      for (StreamIndex stream = 0; stream < shape_.streams; ++stream)
        cache_.classify(stream, classes_.of(stream));
    }
    if (can_lend_) lend_samples();
  }

  void reset_stream(StreamIndex stream) override {
    classes_.forget(stream);
    cache_.classify(stream, StreamClasses::unmeasured);
  }
  [[nodiscard]] bool admits(StreamIndex stream) const override { return cache_.admits(stream); }

  [[nodiscard]] bool uses_hooks() const override { return prefetches_; }

  std::optional<Prefetch> prefetch_for(std::span<const CacheKey> keys) override {
    return fetches_.wish_for(keys);
  }
  void add_prefetched(StreamIndex stream, const Prefetch& wish, const ContainerListing& listing) override {
    fetches_.add(stream, wish, listing);
  }

  [[nodiscard]] std::size_t hooks_to_restore() const override {
    return prefetches_ ? cache_.hooks_to_restore() : 0;
  }
  void restore_hook(std::uint64_t digest, BlockId id) override {
    if (WayTable::can_hold(id)) cache_.restore_hook(digest, id.container());
  }

  [[nodiscard]] double share_of(StreamIndex stream) const override {
    return static_cast<double>(cache_.owned_by(stream)) / static_cast<double>(cache_.capacity());
  }
  [[nodiscard]] std::size_t memory_bytes() const override {
    return cache_.memory_bytes() + monitor_.memory_bytes() + StreamClasses::memory_bytes(shape_.streams);
  }

 private:
  // Samples earn nothing while streams are alike, so most of their memory then holds entries. It is free one
  // interval after they have been told to shrink.
  void lend_samples() {
    const bool lends =
        cache_.look_ups() - streams_differed_at_ >= turnovers_before_lending * cache_.capacity();
    cache_.open_last_way(lends && monitor_.is_lean());
    monitor_.set_lean(lends);
  }

  const RankedCache::Shape shape_;
  const bool prefetches_;
  const bool can_lend_;
  RankedCache cache_;
  LocalityMonitor monitor_;
  StreamClasses classes_;
  FetchPlanner fetches_{cache_};
  std::uint64_t streams_differed_at_ = 0;
};

}  // namespace

std::unique_ptr<CachePolicy> make_slade_policy(std::size_t budget_bytes, const CacheTuning& tuning) {
  const bool has_classes = tuning.parts.estimate && budget_bytes >= least_budget_for_classes;
  RankedCache::Shape shape{.streams = CachePolicy::streams_for(budget_bytes),
                           .classes = has_classes ? StreamClasses::count : 1,
                           .resists_scans = tuning.parts.scan_resistance};
  const std::size_t fixed_bytes = RankedCache::fixed_bytes(shape.streams, shape.classes) +
                                  LocalityMonitor::fixed_bytes(shape.streams) +
                                  StreamClasses::memory_bytes(shape.streams);
  shape.sets = (budget_bytes - fixed_bytes) /
               (WayTable::set_bytes - WayTable::way_bytes + sample_bytes_per_set(tuning));
  return std::make_unique<Slade>(shape, tuning);
}

}  // namespace slade
