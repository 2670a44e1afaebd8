#include "core/volume/range_lock.h"

#include <algorithm>

namespace slade {

RangeLock::Guard::~Guard() {
  if (lock_ == nullptr) return;
  lock_->queue_.erase(place_);
  lock_->released_.notify_all();
}

Task<RangeLock::Guard> RangeLock::acquire(BlockRange range) {
  const auto place = queue_.insert(queue_.end(), range);
  const auto conflicts = [range](BlockRange earlier) { return earlier.overlaps(range); };
  while (std::any_of(queue_.begin(), place, conflicts)) co_await released_.wait();
  co_return Guard(*this, place);
}

}  // namespace slade
