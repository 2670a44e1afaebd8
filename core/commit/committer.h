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
// of an open pool's metadata. Its first commits finish whatever a crash left, and after those it reads only
// what concerns a damaged block or record.
//
// A guest that flushes each small write is spared the way to that thread and back: its reactor builds the
// commit and makes it durable, and the thread does the rest after the answer.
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
    IdSource<PageId>& page_ids;
    ContainerCommit::Parts for_containers;
  };

  struct Callbacks {
    std::function<void(BlockId)> forget;  // for each block that has died
    std::function<void()> hurry_writes;   // before it waits for blocks to reach the devices
  };

  Committer(Parts parts, Callbacks callbacks);
  // Does not commit: what is still in the journal is lost, as in a crash.
  ~Committer();

  // As Journal::make_durable().
  Task<> flush();
  // Commits, and goes on until all the space that can be freed now is free.
  Task<> commit_and_settle();
  // How often its thread has read the metadata, up to the last commit.
  [[nodiscard]] std::uint64_t reads() const { return reads_; }

 private:
  // A commit that is under way. It belongs to whoever has the journal's turn.
  struct Work {
    Work(Changes cut, const Parts& parts)
        : changes(std::move(cut)),
          containers(parts.for_containers, parts.clock.today()),
          batch(parts.metadata) {}

    Changes changes;
    ContainerCommit containers;
    Metadata::Batch batch;
    bool is_applied = false;
    std::optional<PoolTotals::Figures> totals;  // once the batch is whole
    bool is_durable = false;
  };

  void run();
  void tend_room();
  // Gives whether the changes are durable.
  Task<bool> begin_on_reactor(Changes changes);
  void apply(Work& work) const;
  void fill_batch(Work& work) const;
  static CommitSink::Commit describe(Work& work);
  void make_durable(Work& work);
  void complete(Work& work);
  void sync_data();
  void watch_fullness();

  const Parts parts_;
  const Callbacks callbacks_;
  // Kept after a failure: its containers then differ from the disk for good.
  std::optional<Work> current_;
  // What has been committed, or is being, since the devices were last synced.
  std::set<ContainerId> unsynced_containers_;
  std::set<DeviceId> unsynced_devices_;
  // Holds kept them from settling, or did until lately.
  std::vector<ContainerPtr> unsettled_;
  unsigned warned_at_percent_ = 0;
  Clock::Time warned_at_{};
  Clock::Time room_tended_at_{};
  std::atomic<bool> is_recovering_ = true;
  std::atomic<std::uint64_t> reads_ = 0;
  std::thread thread_;
};

}  // namespace slade
