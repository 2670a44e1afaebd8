#pragma once

#include "post-process/deepener.h"
#include "post-process/index_sweeper.h"
#include "post-process/merger.h"
#include "post-process/mover.h"

namespace slade::post {

// The jobs that any number of workers can do side by side, with a workspace for them. Not thread-safe, but
// for add_figures().
class Worker {
 public:
  struct Parts {
    Job::Parts for_jobs;
    IndexPurger& purger;
    BlockReader& reader;
    Healer& healer;
    BlockSpace& space;
    const StorageStatus& storage;
    const MemoryBudget& memory;
  };

  // Those of the queues, which all workers share.
  struct Jams {
    Jam destaging;
    Jam compressing;
    Jam compacting;
  };

  Worker(const Parts& parts, Jams& jams, const Options& options);

  [[nodiscard]] Workspace& workspace() { return workspace_; }
  // Gives each kind of work a step, or only the most urgent kind. The first of `extras` that has work gets a
  // step when there is no backlog, and now and then when there is. The strong level gets only what is left.
  // False if none had anything to try.
  bool step(Round& round, std::span<Job* const> extras = {});
  bool merge(Round& round) { return merger_.step(round); }
  void add_figures(JobFigures& figures) const;

 private:
  Workspace workspace_;
  Merger merger_;
  Mover destager_;
  Mover compressor_;
  Mover compactor_;
  Deepener deepener_;
  IndexSweeper sweeper_;
  std::uint64_t steps_ = 0;
  std::uint64_t ordinary_steps_ = 0;
};

}  // namespace slade::post
