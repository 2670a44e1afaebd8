#pragma once

#include "core/base/memory_budget.h"
#include "core/commit/pool_totals.h"
#include "post-process/job.h"

namespace slade::post {

// Finishes the upgrade of a version 1 pool. It has commits touch each container of that time, which brings
// its dead space and its forwards into the totals and the queues.
class Surveyor final : public Job {
 public:
  Surveyor(Parts parts, const PoolTotals& totals, const MemoryBudget& memory)
      : parts_(parts), totals_(totals), memory_(memory) {}

  bool step(Round& round) override;

 private:
  const Parts parts_;
  const PoolTotals& totals_;
  const MemoryBudget& memory_;
};

}  // namespace slade::post
