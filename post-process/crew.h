#pragma once

#include <functional>
#include <thread>

#include "post-process/backlog.h"
#include "post-process/budget.h"
#include "post-process/worker.h"

namespace slade::post {

// The workers and their threads, which keep to the budget that they are given. Thread-safe.
//
// The budget is filled from the first worker up, so a small one keeps a single worker busy part of the time.
// After each step a worker rests for as long as its part of the budget demands, with nothing claimed.
class Crew {
 public:
  using Step = std::function<bool(Worker&, Round&)>;

  // Has the crew set its budget aside while it lasts, so that the calling thread can use the first worker.
  class Takeover {
   public:
    // An operator's may last for hours, so pressing compaction goes on beside it. A writer's stops even that,
    // and so can wait for every step that might make room.
    enum class For { an_operator, a_writer };

    // With `helpers_round`, the other workers do all that it allows, at full speed.
    Takeover(Crew& crew, For whom, std::optional<Round> helpers_round = {});
    Takeover(Takeover&&) = delete;
    ~Takeover();

    // A step of the first worker. If that has nothing to try, it waits for the others' steps, and is true if
    // they have done anything. The problems that they have met join the round's.
    bool step(Round& round);
    bool step(Round& round, const Step& own);
    bool run(Round& round, const Step& step) { return crew_.take_step(0, round, step, true); }

   private:
    Crew& crew_;
    const For whom_;
    const bool has_helpers_;
  };

  struct Status {
    // Of all workers together, within the budget. None until some has been done.
    std::optional<double> backlog_per_second;
    // How fast compaction frees blocks. None unless it is pressing, and getting somewhere.
    std::optional<double> freed_per_second;
    double share = 0;
    // The last round of work left moves undone for that reason.
    bool lacks_room = false;
  };

  Crew(const Worker::Parts& parts, const Options& options);
  ~Crew();

  [[nodiscard]] Workspace& first_workspace() { return members_.front()->worker.workspace(); }
  // The first worker takes `first_step` in place of its own. What that uses must last until stop().
  void start(Step first_step);
  // Lends the first worker to the calling thread for one step, in turn with its own, whatever the budget.
  void borrow(Round& round, const Step& step) { take_step(0, round, step, false); }

  void set_budget(const Budget& budget);
  [[nodiscard]] Budget budget() const;
  // Ends the work after the steps under way.
  void interrupt();
  void stop();
  // Throws Cause::stopping after interrupt().
  void require_running() const;

  [[nodiscard]] Status status() const;
  void note_lack_of_room(bool lacks_room) { lacks_room_ = lacks_room; }
  void add_figures(JobFigures& figures) const;

 private:
  using Time = std::chrono::steady_clock::time_point;

  struct Member {
    Member(const Worker::Parts& parts, Worker::Jams& jams, const Options& options)
        : worker(parts, jams, options) {}

    Worker worker;
    // Those who want a step of it get one in turn. The crew's lock guards these.
    std::uint64_t next_ticket = 0;
    std::uint64_t served_ticket = 0;
    std::thread thread;
  };
  struct StepCounts {
    unsigned under_way = 0;
    std::uint64_t fruitful = 0;
  };
  // What a thread remembers between its steps.
  struct Shift {
    Round round{};
    std::uint64_t helps_with = 0;  // the number of a takeover, or none
    Time round_began{};
    Time moves_forgotten{};
    Time step_ended{};
    Time::duration step_took{};
    Time retries_at{};
    bool has_found_work = true;
    bool is_awaited = false;
    std::uint64_t fruitful_steps_seen = 0;
  };

  void run(std::size_t index);
  // False once the work has ended.
  bool await_turn(std::size_t index, Shift& shift);
  [[nodiscard]] Time find_next_turn(std::size_t index, const Shift& shift) const
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void prepare_round(std::size_t index, Shift& shift, Time now) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // An operator waits only for steps that are awaited, since guests could keep the others going for ever.
  bool take_step(std::size_t index, Round& round, const Step& step, bool is_awaited);

  const FailureState& failure_;
  const BlockSpace& space_;
  Worker::Jams jams_;
  std::vector<std::unique_ptr<Member>> members_;
  Step first_step_;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> lacks_room_ = false;

  mutable Mutex mutex_;
  ConditionVariable changed_;
  Budget budget_ ABSL_GUARDED_BY(mutex_);
  unsigned takeovers_ ABSL_GUARDED_BY(mutex_) = 0;
  unsigned writers_takeovers_ ABSL_GUARDED_BY(mutex_) = 0;  // of those
  std::optional<Round> helpers_round_ ABSL_GUARDED_BY(mutex_);
  std::vector<std::string> helpers_problems_ ABSL_GUARDED_BY(mutex_);
  std::uint64_t helped_takeovers_ ABSL_GUARDED_BY(mutex_) = 0;
  StepCounts all_steps_ ABSL_GUARDED_BY(mutex_);
  StepCounts awaited_steps_ ABSL_GUARDED_BY(mutex_);
  WorkRate backlog_rate_ ABSL_GUARDED_BY(mutex_);
  WorkRate freeing_rate_ ABSL_GUARDED_BY(mutex_);
  Time last_freed_at_ ABSL_GUARDED_BY(mutex_){};
};

}  // namespace slade::post
