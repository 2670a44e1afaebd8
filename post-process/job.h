#pragma once

#include <map>
#include <set>
#include <vector>

#include "core/container/container_table.h"
#include "core/journal/journal.h"
#include "post-process/container_claims.h"

namespace slade::post {

// How many holes in a remote store's objects are worth a pass of the Repacker.
enum class RepackAim { most_holes, all_holes };

// What a run of jobs may work on, and what became of it. It belongs to one thread.
struct Round {
  ContainerId last{UINT64_MAX};
  std::size_t containers_per_step = 64;
  // In format::fullness_steps.
  unsigned most_fullness_to_compact = format::fullness_steps;
  RepackAim repack_aim = RepackAim::all_holes;
  // A container is tried once by each job, so a round ends whatever fails and whatever guests do.
  std::set<ContainerId> passed_over{};
  std::set<ContainerId> moved{};
  // By queue, those for which there was no room.
  std::map<format::Table, std::set<ContainerId>> refused{};
  std::vector<std::string> problems{};
  std::uint64_t blocks_done = 0;

  [[nodiscard]] bool has_lacked_room() const;
  // Logs it too.
  void note_problem(ContainerId id, std::string_view verb, const Error& error);
};

// Totals since the start.
struct JobFigures {
  std::uint64_t moved_blocks = 0;
  std::uint64_t index_look_ups = 0;
  std::uint64_t index_reads = 0;  // look-ups that neither the filters nor the cache answered
};

// One kind of background work. It blocks, and takes one step at a time.
class Job {
 public:
  // What every job needs to find its work and to commit it.
  struct Parts {
    const Metadata& metadata;
    ContainerTable& containers;
    ContainerClaims& claims;
    Journal& journal;
    const FailureState& failure;
  };

  virtual ~Job() = default;

  // Does one batch, on containers that it has claimed, and commits. False if nothing was left to try.
  virtual bool step(Round& round) = 0;
  // Any thread may call it.
  virtual void add_figures(JobFigures& /*figures*/) const {}
};

// Gives each step to the first of its jobs that has work.
class JobChoice final : public Job {
 public:
  // `rotating` starts with another each time, so that none can keep the others waiting.
  enum class Order { fixed, rotating };

  JobChoice(Order order, std::vector<Job*> jobs) : order_(order), jobs_(std::move(jobs)) {}

  bool step(Round& round) override;
  void add_figures(JobFigures& figures) const override;

 private:
  const Order order_;
  const std::vector<Job*> jobs_;
  std::size_t steps_ = 0;
};

}  // namespace slade::post
