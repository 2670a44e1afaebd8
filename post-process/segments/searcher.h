#pragma once

#include "core/base/memory_budget.h"
#include "core/dedup/segments/segment_search.h"
#include "post-process/move_target.h"
#include "post-process/options.h"

namespace slade::post {

// What the two jobs that make deltas share. They run on the first worker, as the Relocator does, and commit a
// container's new deltas before they look at the next. So no block becomes a base while it is becoming a
// delta or a forward.
class Searcher {
 public:
  struct Outcome {
    SegmentSearch::Outcome found;
    std::vector<Hold> bases;
  };

  Searcher(Job::Parts parts, Workspace& workspace, const DeviceSet& devices, const MemoryBudget& memory,
           const Options& options)
      : parts_(parts), workspace_(workspace), devices_(devices), memory_(memory), options_(options) {}

  [[nodiscard]] bool is_enabled() const;
  [[nodiscard]] Workspace& workspace() const { return workspace_; }
  // That in which a container is to be packed.
  [[nodiscard]] format::Compression compression_for(const format::ContainerRecord& record) const;
  // The rewrite has been read. `is_open` says which of its blocks are to be stored anew, as deltas or in
  // full. While it is not enabled, it only finds anchors.
  Outcome search(const Rewrite& rewrite, const std::function<bool(Slot, bool is_delta)>& is_open);

 private:
  const Job::Parts parts_;
  Workspace& workspace_;
  const DeviceSet& devices_;
  const MemoryBudget& memory_;
  const Options options_;
  std::optional<SegmentSearch> search_;  // from its first use
};

}  // namespace slade::post
