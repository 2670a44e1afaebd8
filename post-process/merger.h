#pragma once

#include <deque>

#include "core/base/memory_budget.h"
#include "post-process/fingerprint_index.h"
#include "post-process/job.h"
#include "post-process/workspace.h"

namespace slade::post {

// Post-processes pending containers, the longest unread first. Each live block either enters the fingerprint
// index or, if a live block has its contents, becomes a forward to that block, which is read first and healed
// if need be.
class Merger final : public Job {
 public:
  // None for `min_run` follows the medium.
  Merger(Parts parts, Workspace& workspace, Healer& healer, const DeviceSet& devices,
         const MemoryBudget& memory, std::optional<std::uint32_t> min_run)
      : parts_(parts),
        workspace_(workspace),
        healer_(healer),
        devices_(devices),
        memory_(memory),
        min_run_(min_run),
        index_(parts.metadata, parts.containers, memory.journal / 4) {}

  bool step(Round& round) override;
  void add_figures(JobFigures& figures) const override;

 private:
  class Batch;

  void fill_queue(const Round& round);

  const Parts parts_;
  Workspace& workspace_;
  Healer& healer_;
  const DeviceSet& devices_;
  const MemoryBudget& memory_;
  const std::optional<std::uint32_t> min_run_;
  FingerprintIndex index_;
  std::deque<ContainerId> queue_;
};

}  // namespace slade::post
