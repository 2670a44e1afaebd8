#include "core/dedup/inline_stream.h"

#include <absl/container/flat_hash_map.h>

#include <algorithm>

namespace slade {
namespace {

constexpr std::size_t most_open_runs = 8;

void find_repeats(std::span<const CacheKey> keys, std::span<Match> matches) {
  if (keys.size() < 2) return;
  absl::flat_hash_map<std::uint64_t, std::uint32_t> first_with(keys.size());
  for (std::uint32_t i = 0; i < keys.size(); ++i) {
    const auto [first, is_first] = first_with.try_emplace(keys[i].digest(), i);
    if (!is_first && keys[first->second] == keys[i]) matches[i].repeats = first->second;
  }
}

}  // namespace

InlineStream::InlineStream(FingerprintCache& cache, VolumeId volume, AdaptiveThreshold* shared)
    : cache_(cache), volume_(volume), adaptive_(shared != nullptr ? *shared : own_adaptive_) {
  publish_threshold();
}

StreamIndex InlineStream::index() {
  if (!std::exchange(has_joined_, true)) index_ = cache_.join(volume_);
  return *index_.load(std::memory_order_relaxed);
}

void InlineStream::leave() {
  if (std::exchange(has_joined_, false)) cache_.leave(*index_.load());
}

std::vector<Prefetch> InlineStream::prefetches_for(std::span<const CacheKey> keys) {
  if (!cache_.uses_hooks()) return {};
  index();
  return cache_.prefetches_for(keys);
}

void InlineStream::add_prefetched(const Prefetch& wish, const ContainerListing& listing) {
  cache_.add_prefetched(*index_.load(), wish, listing);
}

std::vector<Match> InlineStream::look_up(std::span<const CacheKey> keys) {
  std::vector<Match> matches(keys.size());
  if (!cache_.is_enabled() || keys.empty()) return matches;
  std::vector<BlockId> ids(keys.size());
  cache_.find(index(), keys, ids);
  for (std::size_t i = 0; i < keys.size(); ++i) matches[i].cached = ids[i];
  find_repeats(keys, matches);
  return matches;
}

std::uint64_t InlineStream::resume_run(BlockNumber first) {
  const auto found =
      std::find_if(open_runs_.begin(), open_runs_.end(), [first](OpenRun run) { return run.next == first; });
  if (found == open_runs_.end()) return 0;
  const std::uint64_t length = found->length;
  open_runs_.erase(found);
  return length;
}

void InlineStream::suspend_run(OpenRun run) {
  if (run.length == 0) return;
  if (open_runs_.size() == most_open_runs) {
    adaptive_.note_duplicate_run(open_runs_.front().length);
    open_runs_.erase(open_runs_.begin());
  }
  open_runs_.push_back(run);
}

void InlineStream::choose(BlockRange range, std::span<Match> matches) {
  const std::uint32_t shortest = threshold();
  std::uint64_t length = resume_run(range.first);
  std::uint64_t hits = 0;
  std::uint64_t taken = 0;
  for (auto first = matches.begin();;) {
    const auto end =
        std::find_if_not(first, matches.end(), [](const Match& match) { return match.is_duplicate(); });
    const std::span<Match> run(first, end);
    length += run.size();
    hits += run.size();
    if (length >= shortest || (cache_.run_rule().takes_whole_requests && run.size() == matches.size())) {
      for (Match& match : run) match.is_taken = true;
      taken += run.size();
    }
    if (end == matches.end()) break;
    adaptive_.note_duplicate_run(std::exchange(length, 0));
    first = end + 1;
  }
  suspend_run({range.end, length});
  adaptive_.note_write(matches.size(), taken);
  publish_threshold();
  look_ups_.fetch_add(matches.size(), std::memory_order_relaxed);
  hits_.fetch_add(hits, std::memory_order_relaxed);
}

void InlineStream::remember(std::span<const CacheKey> keys, std::span<const BlockId> stored) {
  if (cache_.is_enabled() && !keys.empty()) cache_.insert(index(), keys, stored);
}

void InlineStream::note_read(std::uint64_t blocks) {
  adaptive_.note_read(blocks);
  publish_threshold();
}

std::uint32_t InlineStream::threshold() const {
  const FingerprintCache::RunRule& rule = cache_.run_rule();
  return rule.fixed_threshold.value_or(std::min(adaptive_.value(), rule.most_adaptive_threshold));
}

InlineStats InlineStream::stats() const {
  InlineStats stats{cache_.view(volume_, index_), std::nullopt, threshold_};
  const auto hits = static_cast<double>(hits_);
  if (const auto look_ups = static_cast<double>(look_ups_); look_ups > 0)
    stats.hit_rate = std::min(hits / look_ups, 1.0);
  return stats;
}

}  // namespace slade
