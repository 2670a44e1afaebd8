#pragma once

#include "core/commit/recounter.h"
#include "core/volume/page_reaper.h"
#include "core/volume/settler.h"
#include "post-process/crew.h"
#include "post-process/metadata_tidier.h"
#include "post-process/sole_jobs.h"

namespace slade::post {

// Does background work for those who wait for it, whatever the schedule: an operator, or a writer that is out
// of space. Thread-safe.
class Optimizer final : public SpaceReclaimer {
 public:
  struct Parts {
    Crew& crew;
    SoleJobs& jobs;
    IndexPurger& purger;
    MetadataTidier& tidier;
    const PoolTotals& totals;
    const ContainerTable& containers;
    const StorageStatus& storage;
    Journal& journal;
    BlockSpace& space;
    Settler& settler;
    PageReaper& reaper;
    Recounter& recounter;
    ReadCopies& read_copies;
    CommitSink& sink;
    const Metadata& metadata;
  };
  using OnProgress = std::function<void(std::uint64_t done_bytes, std::uint64_t total_bytes)>;

  Optimizer(Parts parts, format::Compression compression) : parts_(parts), compression_(compression) {}

  // Does all the work that is pending now, and returns when it is committed. If some container could not be
  // done, it does the rest and then throws, naming the cause. False if some moves had to be left for lack of
  // room. With the strong `effort`, it ends by compressing everything so.
  bool optimize(const OnProgress& on_progress, format::Effort effort);
  // Only merges, so that the index names all that was in sealed containers before the call, as far as it can.
  void merge(const std::function<void()>& on_step);

  // Works until there is room for a write or nothing is left to try.
  Task<> reclaim() override { return urgent_.run(urgent_work_); }

 private:
  class Run;

  void free_space_now();

  const Parts parts_;
  const format::Compression compression_;
  // Where writers that have run out of space wait, one after another.
  const std::function<void()> urgent_work_ = [this] { free_space_now(); };
  BlockingPool urgent_{1};
};

}  // namespace slade::post
