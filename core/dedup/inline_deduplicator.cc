#include "core/dedup/inline_deduplicator.h"

#include <absl/container/flat_hash_map.h>

namespace slade {
namespace {

void find_repeats(std::span<const CacheKey> keys, std::span<Match> matches) {
  if (keys.size() < 2) return;
  absl::flat_hash_map<std::uint64_t, std::uint32_t> first_with(keys.size());
  for (std::uint32_t i = 0; i < keys.size(); ++i) {
    const auto [first, is_first] = first_with.try_emplace(keys[i].digest(), i);
    if (!is_first && keys[first->second] == keys[i]) matches[i].repeats = first->second;
  }
}

}  // namespace

InlineDeduplicator::InlineDeduplicator(const InlineOptions& options, std::size_t memory_bytes)
    : policy_(make_cache_policy(options.policy, memory_bytes)) {}

std::vector<Match> InlineDeduplicator::look_up(VolumeId stream, std::span<const CacheKey> keys) {
  std::vector<Match> matches(keys.size());
  if (!policy_) return matches;
  find_repeats(keys, matches);
  const std::lock_guard lock(mutex_);
  for (std::size_t i = 0; i < keys.size(); ++i) matches[i].cached = policy_->find(stream, keys[i]);
  return matches;
}

void InlineDeduplicator::remember(VolumeId stream, std::span<const CacheKey> keys,
                                  std::span<const BlockId> stored) {
  if (!policy_) return;
  const std::lock_guard lock(mutex_);
  for (std::size_t i = 0; i < keys.size(); ++i) {
    if (!stored[i].is_hole()) policy_->insert(stream, keys[i], stored[i]);
  }
}

}  // namespace slade
