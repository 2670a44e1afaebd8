#pragma once

#include "core/io/periodic.h"
#include "core/volume/settler.h"
#include "post-process/crew.h"
#include "post-process/metadata_tidier.h"
#include "post-process/sole_jobs.h"

namespace slade::post {

// Watches guests and the pool, and by what it sees gives the crew its budget and writers their pace. It
// starts the crew, and stops it when it goes. Thread-safe.
class Scheduler {
 public:
  struct Parts {
    Crew& crew;
    SoleJobs& jobs;
    IndexPurger& purger;
    MetadataTidier& tidier;
    // What it goes by.
    const Clock& clock;
    const FailureState& failure;
    const StorageStatus& storage;
    const PoolTotals& totals;
    const Catalog& catalog;
    GuestLoad& load;
    WritePace& pace;
    ScatteredReads& scattered;
    // What it tidies, beside the jobs.
    Journal& journal;
    BlockSpace& space;
    Settler& settler;
    ReadCopies& read_copies;
  };

  struct Status {
    std::uint64_t backlog_blocks = 0;
    // At the rate that the work is getting now. None until it has done some.
    std::optional<double> blocks_per_second;
    bool backlog_has_only_grown = false;
    double share = 0;
    bool slows_writers = false;
    // The last round of work left moves undone for that reason.
    bool lacks_room = false;
    bool searches_for_segments = false;
    JobFigures figures;
  };

  Scheduler(Parts parts, const Options& options);
  ~Scheduler();

  [[nodiscard]] Status status() const;

 private:
  void watch();
  Situation assess();
  void pace_writers(double braking);
  void note_scattered_reads();
  bool step_first_worker(Worker& worker, Round& round);
  void tend_read_copies();
  bool discard(std::uint64_t kept_blocks);

  const Parts parts_;
  const Options options_;

  // These belong to the thread that watches.
  std::chrono::steady_clock::time_point watched_at_ = std::chrono::steady_clock::now();
  double last_guests_wait_ = 0;
  std::chrono::steady_clock::time_point busy_until_{};
  std::uint64_t stored_when_watched_ = 0;
  FadingSum written_bytes_;
  std::uint64_t relocated_when_watched_ = 0;
  // These belong to the first worker.
  std::uint64_t first_steps_ = 0;
  Clock::Time read_copies_tended_at_{};
  std::uint64_t freed_when_read_copies_were_tended_ = 0;

  mutable Mutex mutex_;
  BacklogTrend trend_ ABSL_GUARDED_BY(mutex_);
  std::optional<Periodic> watching_;
  std::optional<Periodic> tidying_;
};

}  // namespace slade::post
