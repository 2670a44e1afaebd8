#include "core/dedup/segments/anchor_cache.h"

#include <algorithm>

namespace slade {
namespace {

constexpr unsigned cached_id_bits = 44;
constexpr std::uint64_t cached_id_mask = (std::uint64_t{1} << cached_id_bits) - 1;
constexpr std::uint64_t least_anchor_memory_bytes = 256 * kib;

struct AnchorPlace {
  AnchorPlace(DomainId domain, format::Anchor anchor, std::size_t buckets) {
    const std::uint64_t mixed = (std::uint64_t{raw(domain)} << 32 | anchor.tag) * 0x9e3779b97f4a7c15;
    bucket = (mixed >> 32) * buckets >> 32;
    check = mixed >> 12 << cached_id_bits;
  }

  [[nodiscard]] bool matches(std::uint64_t entry) const { return (entry & ~cached_id_mask) == check; }

  std::size_t bucket = 0;
  std::uint64_t check = 0;
};

}  // namespace

// While the buckets are under half full, few have had to drop anything.
AnchorCache::AnchorCache(std::uint64_t memory_bytes)
    : buckets_(std::max(memory_bytes, least_anchor_memory_bytes) / sizeof(Bucket)),
      lists_(buckets_.size() * Bucket().size() / container_slots / 2) {}

BlockId AnchorCache::find(DomainId domain, format::Anchor anchor) const {
  const AnchorPlace place(domain, anchor, buckets_.size());
  for (const std::uint64_t entry : buckets_[place.bucket]) {
    if (place.matches(entry)) return BlockId(entry & cached_id_mask);
  }
  return {};
}

void AnchorCache::prefetch(DomainId domain, format::Anchor anchor) const {
  __builtin_prefetch(&buckets_[AnchorPlace(domain, anchor, buckets_.size()).bucket]);
  // GCC drops the calls of a function that only prefetches.
  asm volatile("");
}

void AnchorCache::add(DomainId domain, format::Anchor anchor, BlockId id) {
  const AnchorPlace place(domain, anchor, buckets_.size());
  Bucket& bucket = buckets_[place.bucket];
  auto* const dropped = std::find_if(bucket.begin(), bucket.end() - 1,
                                     [&](std::uint64_t entry) { return place.matches(entry); });
  std::shift_right(bucket.begin(), dropped + 1, 1);
  bucket.front() = place.check | (id.packed() & cached_id_mask);
}

bool AnchorCache::has_list(ContainerId id) const {
  return std::ranges::find(lists_, id) != lists_.end();
}

void AnchorCache::note_list(ContainerId id) {
  lists_[next_list_++ % lists_.size()] = id;
}

}  // namespace slade
