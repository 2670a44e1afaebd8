#pragma once

#include <set>
#include <thread>

#include "core/commit/commit_sink.h"
#include "core/commit/container_commit.h"
#include "core/commit/pool_totals.h"
#include "core/device/block_space.h"

namespace slade {

// 0, or the highest of the warning levels, 80 and 95 %, that has been reached.
unsigned fullness_warning(std::uint64_t used, std::uint64_t capacity);

// The thread that makes the journal durable: on request, and every few seconds. It is the only writer
// of an open pool's metadata. Its first commit finishes whatever a crash left.
class Committer {
 public:
  struct Parts {
    const Clock& clock;
    Journal& journal;
    FailureState& failure;
    Metadata& metadata;
    CommitSink& sink;
    BlockSpace& space;
    Headroom& headroom;
    PoolTotals& totals;
    ContainerCommit::Parts for_containers;
  };

  // `forget` is told of each block that has died.
  Committer(Parts parts, std::function<void(BlockId)> forget);
  // Does not commit: what is still in the journal is lost, as in a crash.
  ~Committer();

  // Commits, and goes on until all the space that can be freed now is free.
  Task<> commit_and_settle();

 private:
  void run();
  void commit(const Changes& changes);
  void make_durable(const Changes& changes, const ContainerCommit& containers, Metadata::Batch& batch);
  void sync_data();
  void watch_fullness();

  const Parts parts_;
  const std::function<void(BlockId)> forget_;
  // Kept after a failure: its containers then differ from the disk for good.
  std::optional<ContainerCommit> current_;
  // What has been committed, or is being, since the devices were last synced.
  std::set<ContainerId> unsynced_containers_;
  std::set<DeviceId> unsynced_devices_;
  bool has_unsettled_ = true;
  unsigned warned_at_percent_ = 0;
  Clock::Time warned_at_{};
  std::atomic<bool> was_cut_short_ = false;
  std::thread thread_;
};

}  // namespace slade
