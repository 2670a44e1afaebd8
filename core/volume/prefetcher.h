#pragma once

#include <set>

#include "core/container/container_table.h"
#include "core/dedup/inline_stream.h"
#include "core/io/waiting.h"

namespace slade {

// Fetches container fingerprints into the inline cache for one stream. It belongs to that stream's reactor.
class Prefetcher {
 public:
  Prefetcher(ContainerTable& containers, BlockingPool& blocking, InlineStream& stream)
      : containers_(containers), blocking_(blocking), stream_(stream) {}

  // Starts what the hooks among `keys` ask for, and returns at once whether they ask for anything.
  bool start(std::span<const CacheKey> keys);
  // Waits for those that are under way now.
  Task<> wait();
  [[nodiscard]] bool is_idle() const { return fetches_.is_idle(); }
  // Call it before destruction.
  Task<> close() { return fetches_.join(); }

 private:
  Task<> fetch(Prefetch wish);

  ContainerTable& containers_;
  BlockingPool& blocking_;
  InlineStream& stream_;
  std::set<BlockId> under_way_;
  Condition one_ended_;
  TaskGroup fetches_;
};

// Puts the hooks of the newest containers back into the cache after a start. The newest
// of them are done before it returns, and the rest on a thread of its own.
class HookRestorer {
 public:
  HookRestorer(const Metadata& metadata, FingerprintCache& cache);

 private:
  // Returns whether there are more to do.
  bool restore_some();
  // Each returns how many hooks the record gave.
  std::size_t restore_from_hooks(ContainerId id, std::string_view record);
  std::size_t restore_from_fingerprints(ContainerId id, std::string_view record);

  const Metadata& metadata_;
  FingerprintCache& cache_;
  std::uint64_t next_container_ = UINT64_MAX;
  std::size_t restored_ = 0;
  std::jthread thread_;
};

}  // namespace slade
