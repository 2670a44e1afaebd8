#pragma once

#include <memory>
#include <span>
#include <string_view>

#include "core/dedup/cache_key.h"

namespace slade {

// Decides which fingerprints stay in memory. What it returns is a hint: the block may have died.
// Not thread-safe.
class CachePolicy {
 public:
  virtual ~CachePolicy() = default;

  // Called once for each non-zero block that is written. A hole is a miss.
  virtual BlockId find(VolumeId stream, const CacheKey& key) = 0;
  // The block was stored as `id`, which replaces any id that the key had.
  virtual void insert(VolumeId stream, const CacheKey& key, BlockId id) = 0;
};

std::span<const std::string_view> cache_policy_names();
// Null for "none".
std::unique_ptr<CachePolicy> make_cache_policy(std::string_view name, std::size_t memory_bytes);

}  // namespace slade
