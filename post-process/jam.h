#pragma once

#include <algorithm>
#include <set>

#include "core/base/mutex.h"
#include "core/base/units.h"

namespace slade::post {

// What the movers of one queue remember of moves that found no room, so that they do not read data in vain.
// What a container needs is known only once it has been read and packed. Thread-safe.
class Jam {
 public:
  // `most_blocks` is enough for it for sure.
  bool is_worth_reading(ContainerId id, std::uint64_t most_blocks, std::uint64_t room) {
    const Lock lock(mutex_);
    if (room >= least_needed_blocks_) {
      least_needed_blocks_ = UINT64_MAX;
      tried_.clear();
    }
    return room >= most_blocks || (room > 0 && tried_.size() < most_futile_reads && !tried_.contains(id));
  }

  void note_misfit(ContainerId id, std::uint64_t needed_blocks) {
    const Lock lock(mutex_);
    tried_.insert(id);
    least_needed_blocks_ = std::min(least_needed_blocks_, needed_blocks);
  }

 private:
  // After this many containers have been read and did not fit, no more are read on the chance.
  static constexpr std::size_t most_futile_reads = 4;

  Mutex mutex_;
  std::uint64_t least_needed_blocks_ ABSL_GUARDED_BY(mutex_) = UINT64_MAX;
  std::set<ContainerId> tried_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace slade::post
