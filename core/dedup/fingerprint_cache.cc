#include "core/dedup/fingerprint_cache.h"

#include <algorithm>
#include <utility>

#include "core/dedup/locality/locality_monitor.h"

namespace slade {
namespace {

constexpr std::size_t keys_expected_at_once = 16;

// A scattered block costs an SSD little and a hard disk a seek.
constexpr std::uint32_t most_threshold_on_ssd = 4;
constexpr std::uint32_t most_threshold_on_hdd = 64;

FingerprintCache::RunRule run_rule_for(const InlineOptions& options, format::Medium medium) {
  if (options.run_rule.value_or(own_run_rule(options.policy)) == RunRuleKind::plain)
    return {options.threshold};
  return {options.threshold, medium == format::Medium::hdd ? most_threshold_on_hdd : most_threshold_on_ssd,
          true};
}

}  // namespace

FingerprintCache::FingerprintCache(const InlineOptions& options, std::size_t budget_bytes,
                                   format::Medium medium, Executor executor)
    : policy_(make_cache_policy(options.policy, budget_bytes, options.tuning)),
      run_rule_(run_rule_for(options, medium)),
      executor_(std::move(executor)),
      seats_(CachePolicy::streams_for(budget_bytes)) {}

FingerprintCache::~FingerprintCache() {
  Lock lock(mutex_);
  measured_.wait(lock, [this]() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) { return !is_measuring_; });
}

std::size_t FingerprintCache::memory_bytes() const {
  const Lock lock(mutex_);
  return policy_ ? policy_->memory_bytes() : 0;
}

FingerprintCache::StreamView FingerprintCache::view(VolumeId volume,
                                                    std::optional<StreamIndex> stream) const {
  const Lock lock(mutex_);
  // A volume that shares its index sees the figures of all who share it.
  if (!stream || (seats_[*stream].volume != volume && seats_[*stream].active_streams < 2)) {
    return {.is_admitted = is_enabled()};
  }
  const LocalityMonitor* monitor = policy_->monitor();
  const double sharers = std::max(seats_[*stream].active_streams, 1U);
  return {monitor != nullptr ? monitor->locality(*stream) : std::nullopt,
          policy_->share_of(*stream) / sharers, policy_->admits(*stream)};
}

StreamIndex FingerprintCache::join(VolumeId volume) {
  const Lock lock(mutex_);
  const auto rank = [volume](const Seat& seat) {
    return std::tuple(seat.volume != volume, seat.active_streams, seat.left_at);
  };
  Seat& seat = *std::min_element(seats_.begin(), seats_.end(),
                                 [&](const Seat& a, const Seat& b) { return rank(a) < rank(b); });
  const auto stream = static_cast<StreamIndex>(&seat - seats_.data());
  const bool starts_afresh = std::exchange(seat.volume, volume) != volume && seat.active_streams == 0;
  ++seat.active_streams;
  if (starts_afresh) policy_->reset_stream(stream);
  if (LocalityMonitor* monitor = policy_->monitor()) {
    if (starts_afresh) monitor->forget(stream);
    monitor->note_change_of_streams();
  }
  return stream;
}

void FingerprintCache::leave(StreamIndex stream) {
  Lock lock(mutex_);
  --seats_[stream].active_streams;
  seats_[stream].left_at = ++departures_;
  if (LocalityMonitor* monitor = policy_->monitor()) monitor->note_change_of_streams();
  std::function<void()> measure = begin_measuring();
  lock.unlock();
  if (measure) executor_(std::move(measure));
}

void FingerprintCache::find(StreamIndex stream, std::span<const CacheKey> keys, std::span<BlockId> ids) {
  Lock lock(mutex_);
  for (std::size_t i = 0; i < keys.size(); ++i) {
    if (i % keys_expected_at_once == 0)
      policy_->expect(keys.subspan(i, std::min(keys_expected_at_once, keys.size() - i)));
    ids[i] = policy_->find(stream, keys[i]);
  }
  std::function<void()> measure = begin_measuring();
  lock.unlock();
  if (measure) executor_(std::move(measure));
}

void FingerprintCache::insert(StreamIndex stream, std::span<const CacheKey> keys,
                              std::span<const BlockId> ids) {
  const Lock lock(mutex_);
  for (std::size_t i = 0; i < keys.size(); ++i) {
    if (!ids[i].is_hole()) policy_->insert(stream, keys[i], ids[i]);
  }
}

std::function<void()> FingerprintCache::begin_measuring() {
  LocalityMonitor* monitor = policy_->monitor();
  if (monitor == nullptr || !monitor->is_due()) return {};
  const auto interval = std::make_shared<LocalityMonitor::Interval>(monitor->end_interval());
  is_measuring_ = true;
  return [this, monitor, interval] {
    interval->measure();
    const Lock applying(mutex_);
    monitor->apply(*interval);
    policy_->reweigh();
    is_measuring_ = false;
    measured_.notify_all();
  };
}

std::vector<Prefetch> FingerprintCache::prefetches_for(std::span<const CacheKey> keys) {
  std::vector<Prefetch> wishes;
  for (; !keys.empty(); keys = keys.subspan(1)) {
    if (!policy_->is_hook(keys.front())) continue;
    const Lock lock(mutex_);
    const std::optional<Prefetch> wish = policy_->prefetch_for(keys);
    const auto is_same = [&](const Prefetch& other) { return other.near == wish->near; };
    if (wish && std::none_of(wishes.begin(), wishes.end(), is_same)) wishes.push_back(*wish);
  }
  return wishes;
}

void FingerprintCache::add_prefetched(StreamIndex stream, const Prefetch& wish,
                                      const ContainerListing& listing) {
  const Lock lock(mutex_);
  policy_->add_prefetched(stream, wish, listing);
}

void FingerprintCache::restore_hooks(ContainerId container, std::span<const format::Hook> hooks) {
  if (!policy_) return;
  const Lock lock(mutex_);
  for (const format::Hook& hook : hooks) {
    policy_->restore_hook(CacheKey::digest_of(hook.domain, hook.prefix), BlockId(container, hook.slot));
  }
}

std::size_t FingerprintCache::restore_hooks(ContainerId container, DomainId domain,
                                            std::span<const Fingerprint> fingerprints) {
  std::size_t hooks = 0;
  for (const Slot slot : IdRange<Slot>(fingerprints.size())) {
    const CacheKey key(domain, fingerprints[raw(slot)]);
    if (fingerprints[raw(slot)] == Fingerprint{} || !policy_->is_hook(key)) continue;
    const Lock lock(mutex_);
    policy_->restore_key(key, BlockId(container, slot));
    ++hooks;
  }
  return hooks;
}

}  // namespace slade
