#pragma once

#include <map>
#include <set>
#include <vector>

#include "core/container/container_table.h"
#include "core/journal/journal.h"
#include "post-process/container_claims.h"
#include "post-process/index_claims.h"

namespace slade::post {

// How many holes in a remote store's objects are worth a pass of the Repacker.
enum class RepackAim { most_holes, all_holes };

// How badly dead space needs reclaiming.
enum class Urgency {
  none,      // when there is nothing else to do
  steady,    // beside the other jobs
  pressing,  // before them
};

// What the jobs may take on.
struct Scope {
  // A step ends once it has worked on this many.
  std::uint64_t blocks_per_step = 8 * std::uint64_t{container_slots};
  // In format::fullness_steps.
  unsigned most_fullness_to_compact = format::fullness_steps;
  Urgency compaction = Urgency::none;
  bool leaves_hot_data = false;
  // While the index is behind, merging leaves the worker to other jobs, and does not wait.
  bool postpones_merging = false;
  // The search for segments leaves alone what guests have read this lately.
  std::chrono::seconds leaves_read_data_for{0};
  // Containers that were compressed this long ago get the strong level. With none, no container does.
  std::optional<unsigned> deepens_after_days{};
};

// What a step has done, in blocks.
struct Achievement {
  // Those that have passed a stage of the backlog, or no longer need it.
  std::uint64_t backlog = 0;
  std::uint64_t freed = 0;  // by compaction
};

// What a run of jobs may work on, and what became of it. It belongs to one thread.
struct Round {
  ContainerId last{UINT64_MAX};
  Scope scope{};
  RepackAim repack_aim = RepackAim::all_holes;

  // A container is tried once by each job, so a round ends whatever fails and whatever guests do.
  std::set<ContainerId> passed_over{};
  std::set<ContainerId> moved{};
  // By queue, those for which there was no room.
  std::map<format::Table, std::set<ContainerId>> refused{};
  std::vector<std::string> problems{};
  Achievement done{};

  [[nodiscard]] bool has_lacked_room() const;
  // Whether so many of a queue have found no room that the rest is left.
  [[nodiscard]] bool has_given_up(format::Table queue) const;
  // Logs it too.
  void note_problem(ContainerId id, std::string_view verb, const Error& error);
};

// Totals since the start.
struct JobFigures {
  std::uint64_t moved_blocks = 0;      // as written to the devices
  std::uint64_t relocated_blocks = 0;  // the part of those that got new ids
  std::uint64_t index_look_ups = 0;
  std::uint64_t index_reads = 0;  // probes that passed the filters, and fetches of a container's fingerprints
};

// One kind of background work. It blocks, and takes one step at a time.
class Job {
 public:
  // What every job needs to find its work and to commit it.
  struct Parts {
    const Metadata& metadata;
    ContainerTable& containers;
    ContainerClaims& claims;
    IndexClaims& index_claims;
    Journal& journal;
    const FailureState& failure;
    const Clock& clock;

    // Whether a job should leave the container alone for now. One that is not in memory has long been cold.
    [[nodiscard]] bool is_too_hot(ContainerId id, const Round& round) const;
    // The same, for work that would make its blocks slower to read.
    [[nodiscard]] bool is_in_use(ContainerId id, const Round& round) const;
  };

  virtual ~Job() = default;

  // Does one batch, on containers that it has claimed, and commits. False if nothing was left to try.
  virtual bool step(Round& round) = 0;
  // Any thread may call it.
  virtual void add_figures(JobFigures& /*figures*/) const {}
};

}  // namespace slade::post
