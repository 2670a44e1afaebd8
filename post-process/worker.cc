#include "post-process/worker.h"

#include <algorithm>

namespace slade::post {
namespace {

// Work that has to give way still gets one step in this many, so none ever starves.
constexpr std::uint64_t steps_per_turn = 8;

}  // namespace

Worker::Worker(const Parts& parts, Jams& jams, const Options& options)
    : workspace_(parts.reader),
      merger_(parts.for_jobs, workspace_, parts.healer, parts.space.devices(), parts.memory, options),
      destager_(parts.for_jobs, workspace_, parts.space, parts.storage, format::Table::on_fast_tier,
                options.compression, jams.destaging),
      compressor_(parts.for_jobs, workspace_, parts.space, parts.storage, format::Table::uncompressed,
                  options.compression, jams.compressing),
      compactor_(parts.for_jobs, workspace_, parts.space, parts.storage, format::Table::sparse,
                 options.compression, jams.compacting),
      deepener_(parts.for_jobs, workspace_, parts.space, parts.storage, options.compression),
      sweeper_(parts.for_jobs, parts.purger) {}

bool Worker::step(Round& round, std::span<Job* const> extras) {
  const Urgency urgency = round.scope.compaction;
  if (urgency == Urgency::pressing && ++steps_ % steps_per_turn != 0 && compactor_.step(round)) return true;

  // Merging goes first, so that no duplicate is compressed or reaches the capacity tier.
  bool has_worked = merger_.step(round);
  has_worked = destager_.step(round) || compressor_.step(round) || has_worked;
  if (!has_worked || ++ordinary_steps_ % steps_per_turn == 0)
    has_worked = std::ranges::any_of(extras, [&](Job* job) { return job->step(round); }) || has_worked;
  if (!has_worked || urgency != Urgency::none) has_worked = compactor_.step(round) || has_worked;
  return sweeper_.step(round) || has_worked || deepener_.step(round);
}

void Worker::add_figures(JobFigures& figures) const {
  merger_.add_figures(figures);
  deepener_.add_figures(figures);
  for (const Mover* mover : {&destager_, &compressor_, &compactor_}) mover->add_figures(figures);
}

}  // namespace slade::post
