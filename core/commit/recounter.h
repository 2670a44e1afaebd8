#pragma once

#include <functional>
#include <set>
#include <thread>

#include "core/container/container_table.h"
#include "core/device/block_space.h"
#include "core/journal/journal.h"

namespace slade {

// The thread that has commits apply the changes of counts that they have deferred, and so finds the blocks
// that have died. It sweeps through the containers in order, whatever the schedule, and slowly while each has
// few changes and the pool has room. Thread-safe.
class Recounter {
 public:
  struct Parts {
    const Metadata& metadata;
    ContainerTable& containers;
    Journal& journal;
    const BlockSpace& space;
    const FailureState& failure;
    std::size_t containers_per_commit;
  };

  explicit Recounter(Parts parts) : parts_(parts), thread_([this] { run(); }) {}
  ~Recounter();

  // Hurries it until all that has been deferred so far is applied, or `keeps_waiting` says no. Returns
  // whether there was anything. Throws if a sweep fails. Blocks.
  bool catch_up(const std::function<bool()>& keeps_waiting);

  // Stands for all that has been deferred so far. It is one more than the table's figure, since the last run
  // may have left some.
  [[nodiscard]] std::uint64_t deferrals() const { return parts_.containers.deferrals() + 1; }
  [[nodiscard]] bool has_applied(std::uint64_t deferrals) const;

 private:
  using Time = std::chrono::steady_clock::time_point;

  void run();
  // These two are false once it is to stop.
  bool sweep();
  bool rest_unless_hurried(std::chrono::nanoseconds time);

  const Parts parts_;
  std::set<ContainerId> unreadable_;
  mutable Mutex mutex_;
  ConditionVariable changed_;
  // deferrals() at the start of the last sweep that was completed.
  std::uint64_t swept_ ABSL_GUARDED_BY(mutex_) = 0;
  std::uint64_t failed_sweeps_ ABSL_GUARDED_BY(mutex_) = 0;
  std::optional<Error> last_failure_ ABSL_GUARDED_BY(mutex_);
  // It hurries until swept_ is this, or the time has passed.
  std::uint64_t awaited_ ABSL_GUARDED_BY(mutex_) = 0;
  Time awaited_until_ ABSL_GUARDED_BY(mutex_){};
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::thread thread_;
};

}  // namespace slade
