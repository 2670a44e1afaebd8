#pragma once

#include <mutex>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "core/dedup/cache_policy.h"
#include "core/dedup/inline_options.h"

namespace slade {

// What the inline phase knows about one block of a write.
struct Match {
  BlockId cached;
  // The first block of the same write that has the same contents, if this is not it.
  std::optional<std::uint32_t> repeats;
};

// The pool's fingerprint cache. Thread-safe.
class InlineDeduplicator {
 public:
  InlineDeduplicator(const InlineOptions& options, std::size_t memory_bytes);

  std::vector<Match> look_up(VolumeId stream, std::span<const CacheKey> keys);
  // `stored` has the id of each block that was stored anew, and holes for the others.
  void remember(VolumeId stream, std::span<const CacheKey> keys, std::span<const BlockId> stored);

 private:
  std::mutex mutex_;
  const std::unique_ptr<CachePolicy> policy_;
};

}  // namespace slade
