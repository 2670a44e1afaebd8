#pragma once

#include <array>
#include <list>
#include <unordered_map>

#include "core/base/id_source.h"
#include "core/base/mutex.h"
#include "core/container/container.h"
#include "core/container/locators.h"
#include "core/format/anchors.h"
#include "core/io/blocking_pool.h"
#include "core/metadata/metadata.h"

namespace slade {

// The containers in memory: a sharded LRU cache over their records. Thread-safe.
//
// There is at most one Container object for an id. One that somebody points to, or that knows more than
// the disk does, is never evicted. An id that has no record gives a container with no slots.
class ContainerTable {
 public:
  ContainerTable(const Metadata& metadata, BlockingPool& blocking, std::uint64_t memory_bytes,
                 std::uint64_t last_id);

  ContainerPtr create(DomainId domain, VolumeId origin);
  // For a copy container, which has no object here.
  ContainerId take_id() { return ids_.next(); }
  [[nodiscard]] std::uint64_t last_id() const { return ids_.last(); }

  // Null unless it is in memory.
  ContainerPtr find(ContainerId id);
  // For reactors.
  Task<ContainerPtr> fetch(ContainerId id);
  // For other threads: it blocks.
  ContainerPtr load(ContainerId id);

  // Whether a small read should ask for a locator, and leave the container unloaded. It says no now and then
  // even when the table is full, so that containers which are read often come to be in it.
  bool prefers_locator(ContainerId id);
  // By Locator::number_for(), those that exist and can be read. For reactors.
  Task<std::map<std::uint64_t, LocatorLayout>> fetch_locators(std::span<const std::uint64_t> numbers);

  // It may take more memory now, or less.
  void note_changed(const Container& container);
  // A commit that deferred changes to the container's counts is durable.
  void note_deferral(ContainerId id);
  // How often that has happened, to any.
  [[nodiscard]] std::uint64_t deferrals() const { return deferrals_; }

  // The fingerprints of the committed slots. They go some time after the container's space. Blocks.
  [[nodiscard]] std::vector<Fingerprint> fingerprints(ContainerId id) const;
  // The same for anchors, once it has been searched. They are hints, so there are none if they are damaged.
  [[nodiscard]] std::vector<format::Anchor> anchors(ContainerId id) const;

 private:
  struct Entry;
  using EntryPtr = std::shared_ptr<Entry>;

  struct Shard {
    Mutex mutex;
    std::list<EntryPtr> by_recency ABSL_GUARDED_BY(mutex);
    std::unordered_map<ContainerId, std::list<EntryPtr>::iterator> by_id ABSL_GUARDED_BY(mutex);
    // Of evicted containers that were still being read.
    std::unordered_map<ContainerId, std::weak_ptr<LeaseLink>> leases ABSL_GUARDED_BY(mutex);
    std::size_t bytes ABSL_GUARDED_BY(mutex) = 0;
    std::size_t sweep_leases_at ABSL_GUARDED_BY(mutex) = 0;
    std::uint64_t cold_reads ABSL_GUARDED_BY(mutex) = 0;
  };

  EntryPtr entry(ContainerId id, bool add_if_missing);
  void evict(Shard& shard) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(shard.mutex);

  const Metadata& metadata_;
  BlockingPool& blocking_;
  IdSource<ContainerId> ids_;
  std::array<Shard, 16> shards_;
  std::size_t shard_bytes_;
  std::atomic<std::uint64_t> deferrals_ = 0;
};

}  // namespace slade
