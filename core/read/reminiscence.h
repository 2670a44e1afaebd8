#pragma once

#include <algorithm>
#include <array>
#include <deque>

#include "core/base/units.h"

namespace slade {

// The rules of the Reminiscent Read Cache, with no I/O. Not thread-safe.

// The utilisation analysis: whether a reader used so little of a container that the blocks are worth copying.
constexpr bool is_poorly_used(std::size_t used_blocks) {
  return 100 * used_blocks <= std::size_t{15} * container_slots;
}

// The containers that were last brought into memory: three times as many as it holds.
class PastAccessWindow {
 public:
  void note(ContainerId id, std::size_t memory_blocks) {
    ids_.push_back(id);
    while (ids_.size() > 3 * (memory_blocks / container_slots + 1)) ids_.pop_front();
  }
  [[nodiscard]] bool contains(ContainerId id) const {
    return std::find(ids_.begin(), ids_.end(), id) != ids_.end();
  }

 private:
  std::deque<ContainerId> ids_;
};

// Whether the copy container in the buffer ends before a victim's blocks are added. It does if they would
// take it past one of the four sizes, and it is either close to that size or the victim is long past.
constexpr bool ends_read_copy(std::size_t buffered_blocks, std::size_t victim_blocks, bool is_victim_recent) {
  constexpr std::array<std::size_t, 4> close_at_percent{70, 80, 90, 0};
  for (std::size_t quarters = 1; quarters <= close_at_percent.size(); ++quarters) {
    const std::size_t size = quarters * container_slots / 4;
    if (buffered_blocks > size || buffered_blocks + victim_blocks <= size) continue;
    if (!is_victim_recent || 100 * buffered_blocks >= close_at_percent[quarters - 1] * size) return true;
  }
  return false;
}

}  // namespace slade
