#pragma once

#include <atomic>
#include <thread>

#include "core/base/mutex.h"
#include "core/volume/page_reaper.h"
#include "core/volume/settler.h"
#include "post-process/options.h"
#include "post-process/repacker.h"

namespace slade::post {

// Decides when a pool's background work runs, and runs it. Thread-safe.
class Worker final : public SpaceReclaimer {
 public:
  struct Jobs {
    // Each takes a step in this order, however much work guests make for the others.
    std::vector<Job*> regular;
    // It comes only after the others, which make holes and fill them.
    Repacker& repacker;
  };
  struct Parts {
    // What it goes by.
    const Clock& clock;
    const RequestClock& requests;
    const FailureState& failure;
    const StorageStatus& storage;
    const PoolTotals& totals;
    const ContainerTable& containers;
    // What it tidies, beside the jobs.
    Journal& journal;
    BlockSpace& space;
    Settler& settler;
    PageReaper& reaper;
    ReadCopies& read_copies;
    Metadata& metadata;
    CommitSink& sink;
  };
  struct Status {
    // Each block counts once for merging, and once more for compressing or destaging.
    std::uint64_t backlog_blocks = 0;
    // While it works. None until it has done some.
    std::optional<double> blocks_per_second;
    JobFigures figures;
    // The last round of work left moves undone for that reason.
    bool lacks_room = false;
  };
  using OnProgress = std::function<void(std::uint64_t done_bytes, std::uint64_t total_bytes)>;

  Worker(Parts parts, Jobs jobs, const Options& options);
  ~Worker() override;

  // Does all the work that is pending now, on the calling thread, and returns when it is committed. If
  // some container could not be done, it does the rest and then throws, naming the cause. False if some
  // moves had to be left for lack of room.
  bool optimize(const OnProgress& on_progress = [](auto, auto) {});
  // Ends the work after the batch under way. optimize() then throws Cause::stopping.
  void interrupt();
  // Throws Cause::stopping after that.
  void require_running() const;

  [[nodiscard]] Status status() const;

  // Works, whatever the schedule, until there is room for a write or nothing is left to try.
  Task<> reclaim() override { return urgent_.run(urgent_work_); }

 private:
  enum class Pressure { none, short_of_space, nearly_full };

  [[nodiscard]] Pressure pressure() const;
  [[nodiscard]] JobFigures figures() const;
  void run();
  // Returns whether to go on without a pause.
  bool tick(Round& round);
  bool step(Round& round, unsigned most_fullness_to_compact);
  bool repack(Round& round, bool is_good_time);
  void repack_fully(Round& round, const std::function<void()>& go_on);
  void tend_read_copies(bool is_idle);
  void free_space_now();

  const Parts parts_;
  const Jobs jobs_;
  const Options options_;
  Clock::Time last_step_;
  Clock::Time read_copies_tended_at_{};
  std::uint64_t freed_when_read_copies_were_tended_ = 0;

  Mutex working_;  // held for a step of the jobs
  // Callers of optimize(), and writers out of space. The schedule gives way to them.
  std::atomic<int> waiting_ = 0;

  mutable Mutex mutex_;
  ConditionVariable interrupted_;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> lacks_room_ = false;
  double recent_blocks_ ABSL_GUARDED_BY(mutex_) = 0;  // these two fade
  double recent_seconds_ ABSL_GUARDED_BY(mutex_) = 0;

  // Where writers that have run out of space wait, one after another.
  const std::function<void()> urgent_work_ = [this] { free_space_now(); };
  BlockingPool urgent_{1};
  std::thread thread_;
};

}  // namespace slade::post
