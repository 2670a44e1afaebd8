#include "tools/sladectl/replay/belady.h"

#include <cmath>
#include <utility>

#include "core/dedup/cache_policy.h"

namespace slade::ctl {

Belady::Belady(std::size_t entries) : entries_(entries) {
  if (entries > 0) free_since_[0] = entries;
}

void Belady::write(std::span<const TraceHash> hashes) {
  ++now_;
  for (const TraceHash& hash : hashes) {
    const WriteNumber last = std::exchange(last_written_[hash], now_);
    if (last == now_ || (last != 0 && occupy_entry_since(last))) ++hits_;
  }
}

bool Belady::occupy_entry_since(WriteNumber start) {
  auto latest = free_since_.upper_bound(start);
  if (latest == free_since_.begin()) return false;
  --latest;
  if (--latest->second == 0) free_since_.erase(latest);
  ++free_since_[now_];
  return true;
}

std::size_t lru_entries(std::size_t cache_bytes) {
  if (cache_bytes < least_cache_bytes) return 0;
  // The policy is asked, by the share that one entry has, so that its accounting is not repeated here.
  const std::unique_ptr<CachePolicy> lru = make_cache_policy("lru", cache_bytes);
  lru->insert(0, CacheKey(), BlockId(ContainerId{1}, Slot{0}));
  return static_cast<std::size_t>(std::llround(1 / lru->share_of(0)));
}

}  // namespace slade::ctl
