#pragma once

#include "core/dedup/cache_policy.h"
#include "core/dedup/slade/ranked_cache.h"

namespace slade {

// Decides which containers' fingerprints the default policy fetches, and puts them in its cache. A hook that
// is written asks for
//
// - its container, if only the hook is remembered;
// - its container again, if it is cached but the blocks after it have been evicted;
// - the next container, if it was prefetched from near the end of its own.
class FetchPlanner {
 public:
  explicit FetchPlanner(RankedCache& cache) : cache_(cache) {}

  // `keys` are the hook and what follows it in its request.
  std::optional<Prefetch> wish_for(std::span<const CacheKey> keys);
  void add(StreamIndex stream, const Prefetch& wish, const ContainerListing& listing);

 private:
  struct Fetch {
    std::uint32_t container = 0;  // these two are the low bits
    std::uint32_t look_ups = 0;
  };

  [[nodiscard]] bool has_lost_neighbours(std::span<const CacheKey> keys, BlockId hook) const;
  [[nodiscard]] bool was_fetched_lately(ContainerId container) const;
  std::optional<Prefetch> wish_if_it_pays(Prefetch wish);

  RankedCache& cache_;
  std::array<Fetch, 32> recent_{};  // by container
  std::uint32_t declined_wishes_ = 0;
};

}  // namespace slade
