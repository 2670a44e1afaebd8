#pragma once

#include "core/pool/pool.h"
#include "daemon/device_remover.h"
#include "post-process/optimizer.h"
#include "post-process/scheduler.h"
#include "post-process/scrub.h"
#include "replication/parts.h"

namespace slade {

// Gives a pool its background jobs, and the workers that run them, for as long as it lives. Make it, and end
// it, only while nothing writes.
class BackgroundWork {
 public:
  BackgroundWork(Pool& pool, const post::Options& options);
  ~BackgroundWork();

  // These two block.
  bool optimize(
      const post::Optimizer::OnProgress& on_progress = [](auto, auto) {},
      format::Effort effort = format::Effort::quick) {
    return optimizer_.optimize(on_progress, effort);
  }
  post::ScrubReport scrub(const post::ScrubOptions& options);

  [[nodiscard]] DeviceRemover& device_remover() { return device_remover_; }
  [[nodiscard]] const replication::Parts& replication_parts() const { return replication_parts_; }

  [[nodiscard]] post::Scheduler::Status status() const { return scheduler_.status(); }
  [[nodiscard]] bool compresses() const { return compresses_; }
  // Ends the work after the steps under way. What blocks then throws Cause::stopping, as require_running()
  // does.
  void interrupt();
  void require_running() const { crew_.require_running(); }

  // While one of these claims is held, no job works on its container, or on its entries in the index.
  [[nodiscard]] post::ContainerClaims& claims() { return claims_; }
  [[nodiscard]] post::IndexClaims& index_claims() { return index_claims_; }

 private:
  Pool& pool_;
  const bool compresses_;
  const Pool::BackgroundParts parts_;
  post::ContainerClaims claims_;
  post::IndexClaims index_claims_;
  const post::Job::Parts job_parts_;
  post::IndexPurger purger_;
  post::Crew crew_;
  post::SoleJobs sole_jobs_;
  post::MetadataTidier tidier_;
  post::Optimizer optimizer_;
  post::Scheduler scheduler_;
  DeviceRemover device_remover_;
  const replication::Parts replication_parts_;
};

}  // namespace slade
