#include "daemon/health.h"

#include <fmt/format.h>

namespace slade {

Health health_of(const PoolStats& stats, const post::Worker::Status& background) {
  Health health;
  if (stats.failure)
    (stats.was_opened_read_only ? health.warnings : health.problems)
        .push_back("the pool is read-only: " + *stats.failure);
  if (stats.delay) health.problems.push_back("I/O is waiting: " + *stats.delay);
  if (stats.space_warning)
    (stats.is_out_of_space ? health.problems : health.warnings).push_back(*stats.space_warning);
  if (background.lacks_room)
    health.warnings.emplace_back("background work is waiting, because there is no room to move data into");
  if (stats.usage.damaged > 0) {
    health.problems.push_back(
        fmt::format("{} blocks are damaged; scrub names all that they affect", stats.usage.damaged));
  }
  for (const PoolStats::VolumeStats& volume : stats.volumes) {
    if (volume.has_lost_writes) {
      health.problems.push_back(fmt::format(
          "volume {} has lost unflushed writes in a crash; restart its guest", volume.record.name));
    }
    if (volume.read_errors.count == 0) continue;
    health.warnings.push_back(fmt::format("{} reads of volume {} have failed; the last: {}",
                                          volume.read_errors.count, volume.record.name,
                                          volume.read_errors.last_cause));
  }
  return health;
}

}  // namespace slade
