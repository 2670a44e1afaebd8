#pragma once

#include <map>

#include "core/base/id_source.h"
#include "core/base/mutex.h"
#include "core/commit/container_commit.h"
#include "core/commit/page_commit.h"
#include "core/journal/journal.h"
#include "core/journal/redo_log.h"

namespace slade {

// The committed record of the pool, and the committed state of each volume. Thread-safe.
class PoolTotals {
 public:
  // What the pool's record says of others.
  struct Parts {
    const ContainerTable& containers;
    const IdSource<PageId>& page_ids;
    const IdSource<VolumeId>& volume_ids;
    const Journal& journal;
    const RedoLog& redo;
  };
  // What waits for the PageReaper.
  struct PageQueues {
    std::uint64_t dead_pages = 0;
    // No record of deferred users has a higher number than the first, and none that a deletion has caused
    // than the second.
    std::uint64_t last_deferred = 0;
    std::uint64_t last_of_deletion = 0;
  };
  struct Figures {
    format::PoolRecord pool;
    std::map<VolumeId, format::VolumeState> volumes;
    PageQueues pages;
    std::optional<std::uint64_t> scrubbed_at{};
  };

  PoolTotals(Parts parts, const Metadata& metadata, const format::PoolRecord& record);

  [[nodiscard]] std::map<VolumeId, format::VolumeState> volume_states() const;
  [[nodiscard]] format::PoolRecord pool_record() const;
  [[nodiscard]] format::Usage usage() const;
  [[nodiscard]] format::Usage usage_of(VolumeId id) const;
  // None once the volume is deleted.
  [[nodiscard]] std::optional<PageId> root_of(VolumeId id) const;
  [[nodiscard]] std::uint64_t used_blocks() const;
  [[nodiscard]] PageQueues page_queues() const;
  // In seconds since 1970.
  [[nodiscard]] std::optional<std::uint64_t> scrubbed_at() const;

 private:
  friend class Committer;

  // Adds the records of the pool, its volumes and its devices to a batch. Gives the pool's new record, and
  // the new state of the volumes that changed.
  Figures write(const Changes& changes, const ContainerCommit& containers, PageOutcome pages,
                Metadata::Batch& batch) const;
  // That batch is durable.
  void publish(const Changes& changes, Figures changed);

  const Parts parts_;
  mutable Mutex mutex_;
  Figures committed_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace slade
