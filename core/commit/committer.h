#pragma once

#include <map>
#include <set>
#include <thread>

#include "core/base/mutex.h"
#include "core/commit/container_commit.h"
#include "core/pool/store.h"

namespace slade {

// 0, or the highest of the warning levels, 80 and 95 %, that has been reached.
unsigned fullness_warning(std::uint64_t used, std::uint64_t capacity);

// The thread that makes the journal durable: on request, and every few seconds. It is the only writer
// of an open pool's metadata. Its first commit finishes whatever a crash left.
class Committer {
 public:
  // The committed state of the pool and of each volume.
  struct Totals {
    format::PoolRecord pool;
    std::map<VolumeId, format::VolumeState> volumes;
  };

  // `forget` is told of each block that has died.
  Committer(Store& store, std::function<void(BlockId)> forget);
  // Does not commit: what is still in the journal is lost, as in a crash.
  ~Committer();

  [[nodiscard]] Totals totals() const;
  [[nodiscard]] format::PoolRecord pool_record() const;
  [[nodiscard]] format::Usage usage() const;
  [[nodiscard]] format::Usage usage_of(VolumeId id) const;
  // Those that wait for the PageReaper.
  [[nodiscard]] std::uint64_t dead_pages() const;

  // Commits, and goes on until all the space that can be freed now is free.
  Task<> commit_and_settle();

 private:
  void run();
  void commit(const Changes& changes);
  void make_durable(const Changes& changes, const ContainerCommit& containers, Metadata::Batch& batch);
  void sync_devices();
  Totals write_totals(const Changes& changes, const ContainerCommit& containers, std::int64_t more_dead_pages,
                      Metadata::Batch& batch) const;
  void publish(const Changes& changes, Totals changed);
  void release_quarantine();
  void watch_fullness();

  Store& store_;
  const std::function<void(BlockId)> forget_;
  mutable Mutex totals_mutex_;
  Totals totals_ ABSL_GUARDED_BY(totals_mutex_);
  // Kept after a failure: its containers then differ from the disk for good.
  std::optional<ContainerCommit> current_;
  // Freed by a commit, but still being read.
  std::vector<Container::Freed> quarantine_;
  std::size_t counted_in_quarantine_ = 0;
  // What has been committed, or is being, since the devices were last synced.
  std::set<ContainerId> unsynced_containers_;
  std::set<DeviceId> unsynced_devices_;
  unsigned small_commits_in_a_row_ = 0;
  bool has_unsettled_ = true;
  unsigned warned_at_percent_ = 0;
  std::atomic<bool> was_cut_short_ = false;
  std::thread thread_;
};

}  // namespace slade
