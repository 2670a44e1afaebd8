#pragma once

#include <functional>

#include "core/base/mutex.h"
#include "core/dedup/cache_policy.h"
#include "core/dedup/inline_options.h"
#include "core/format/records.h"

namespace slade {

// The inline cache that all streams share: a policy, its lock, and the estimates that run beside it.
// Thread-safe. Streams use it through InlineStream.
class FingerprintCache {
 public:
  // Runs work that is too slow for the write path, later or at once.
  using Executor = std::function<void(std::function<void()>)>;

  // How runs of duplicates are judged.
  struct RunRule {
    std::optional<std::uint32_t> fixed_threshold;
    std::uint32_t most_adaptive_threshold = UINT32_MAX;
    bool takes_whole_requests = false;
  };

  struct StreamView {
    std::optional<double> locality;
    double cache_share = 0;
    bool is_admitted = false;
  };

  FingerprintCache(const InlineOptions& options, std::size_t budget_bytes, format::Medium medium,
                   Executor executor);
  // Waits for an estimate that is under way.
  ~FingerprintCache();

  [[nodiscard]] bool is_enabled() const { return policy_ != nullptr; }
  [[nodiscard]] bool uses_hooks() const { return policy_ && policy_->uses_hooks(); }
  [[nodiscard]] const RunRule& run_rule() const { return run_rule_; }
  [[nodiscard]] std::size_t memory_bytes() const;
  // `stream` is what join() last gave the volume, if anything.
  [[nodiscard]] StreamView view(VolumeId volume, std::optional<StreamIndex> stream) const;

  // All that follows needs is_enabled().
  // A volume that comes back gets its old index, and with it its history, unless another has needed it.
  StreamIndex join(VolumeId volume);
  void leave(StreamIndex stream);

  void find(StreamIndex stream, std::span<const CacheKey> keys, std::span<BlockId> ids);
  // Skips the keys whose id is a hole.
  void insert(StreamIndex stream, std::span<const CacheKey> keys, std::span<const BlockId> ids);

  std::vector<Prefetch> prefetches_for(std::span<const CacheKey> keys);
  void add_prefetched(StreamIndex stream, const Prefetch& wish, const ContainerListing& listing);
  [[nodiscard]] std::size_t hooks_to_restore() const { return policy_ ? policy_->hooks_to_restore() : 0; }
  void restore_hooks(ContainerId container, std::span<const format::Hook> hooks);
  [[nodiscard]] bool restores_whole_keys() const { return policy_->restores_whole_keys(); }
  // For such a policy. Returns how many of the container's fingerprints are hooks.
  std::size_t restore_hooks(ContainerId container, DomainId domain,
                            std::span<const Fingerprint> fingerprints);

 private:
  struct Seat {
    VolumeId volume{};  // the last to join
    std::uint32_t active_streams = 0;
    std::uint64_t left_at = 0;
  };

  // Gives work for the executor, if an estimate is due.
  std::function<void()> begin_measuring() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  // What it says of its kind is constant. All else needs the lock.
  const std::unique_ptr<CachePolicy> policy_;
  const RunRule run_rule_;
  const Executor executor_;
  mutable Mutex mutex_;
  std::vector<Seat> seats_ ABSL_GUARDED_BY(mutex_);
  std::uint64_t departures_ ABSL_GUARDED_BY(mutex_) = 0;
  bool is_measuring_ ABSL_GUARDED_BY(mutex_) = false;
  ConditionVariable measured_;
};

}  // namespace slade
