#pragma once

#include <thread>

#include "core/base/memory_budget.h"
#include "core/base/mutex.h"
#include "core/commit/pool_totals.h"
#include "core/commit/recounter.h"

namespace slade {

// Releases what dead map pages name: blocks, or the pages below. That is the slow part of deleting a volume
// or a snapshot. Its queue is in the metadata, so it goes on after a restart. Thread-safe.
class PageReaper {
 public:
  PageReaper(const Metadata& metadata, Journal& journal, const FailureState& failure,
             const PoolTotals& totals, const Recounter& recounter, const MemoryBudget& memory);

  // Does one batch and commits, beside its own thread. False if the queue was empty. Blocks.
  bool step();
  // Whether some of what it has released is still deferred.
  [[nodiscard]] bool awaits_recount() const { return !recounter_.has_applied(deferrals_); }

 private:
  void run(const std::stop_token& stop);
  void reap(PageId page, std::string_view queue_entry) ABSL_EXCLUSIVE_LOCKS_REQUIRED(working_);

  const Metadata& metadata_;
  Journal& journal_;
  const FailureState& failure_;
  const PoolTotals& totals_;
  const Recounter& recounter_;
  const MemoryBudget& memory_;
  std::atomic<std::uint64_t> deferrals_ = 0;  // after its last commit
  Mutex working_;
  // Scanning on from here spares RocksDB the entries that were just erased.
  std::uint64_t next_page_ ABSL_GUARDED_BY(working_) = 0;
  std::size_t cells_in_batch_ ABSL_GUARDED_BY(working_) = 0;
  std::jthread thread_;
};

}  // namespace slade
