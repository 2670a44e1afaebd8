#include "post-process/crew.h"

#include <absl/cleanup/cleanup.h>
#include <pthread.h>

#include <algorithm>
#include <iterator>

#include "core/base/error.h"
#include "core/base/log.h"

namespace slade::post {
namespace {

using namespace std::chrono_literals;

constexpr auto look_for_work_after = 250ms;
constexpr auto retry_failures_after = 60s;
// A step that an outage has held up must not be paid for as if it were work.
constexpr std::chrono::duration<double> longest_rest = 10s;
// Writers are slowed only for the sake of compaction that is freeing something.
constexpr auto freeing_has_stalled_after = 5s;

bool ordinary_step(Worker& worker, Round& round) {
  return worker.step(round);
}

}  // namespace

Crew::Takeover::Takeover(Crew& crew, For whom, std::optional<Round> helpers_round)
    : crew_(crew), whom_(whom), has_helpers_(helpers_round.has_value()) {
  const Lock lock(crew_.mutex_);
  ++crew_.takeovers_;
  crew_.writers_takeovers_ += whom_ == For::a_writer ? 1 : 0;
  if (!has_helpers_) return;
  crew_.helpers_round_ = std::move(helpers_round);
  crew_.helpers_problems_.clear();
  ++crew_.helped_takeovers_;
  crew_.changed_.notify_all();
}

Crew::Takeover::~Takeover() {
  const Lock lock(crew_.mutex_);
  --crew_.takeovers_;
  crew_.writers_takeovers_ -= whom_ == For::a_writer ? 1 : 0;
  if (has_helpers_) crew_.helpers_round_.reset();
  crew_.changed_.notify_all();
}

bool Crew::Takeover::step(Round& round) {
  return step(round, ordinary_step);
}

bool Crew::Takeover::step(Round& round, const Step& own) {
  Lock lock(crew_.mutex_);
  const StepCounts& steps = whom_ == For::a_writer ? crew_.all_steps_ : crew_.awaited_steps_;
  const std::uint64_t before = steps.fruitful;
  lock.unlock();
  if (run(round, own)) return true;
  lock.lock();
  crew_.changed_.wait(lock, [&] { return steps.under_way == 0 || steps.fruitful != before; });
  if (whom_ == For::an_operator)
    std::ranges::move(std::exchange(crew_.helpers_problems_, {}), std::back_inserter(round.problems));
  return steps.fruitful != before;
}

Crew::Crew(const Worker::Parts& parts, const Options& options)
    : failure_(parts.for_jobs.failure), space_(parts.space) {
  while (members_.size() < options.workers.value_or(1))
    members_.push_back(std::make_unique<Member>(parts, jams_, options));
}

Crew::~Crew() {
  stop();
}

void Crew::start(Step first_step) {
  first_step_ = std::move(first_step);
  for (std::size_t index = 0; index < members_.size(); ++index)
    members_[index]->thread = std::thread([this, index] { run(index); });
}

void Crew::set_budget(const Budget& budget) {
  const Lock lock(mutex_);
  const bool has_grown = budget.share > budget_.share || budget.scope.compaction > budget_.scope.compaction;
  budget_ = budget;
  if (has_grown) changed_.notify_all();
}

Budget Crew::budget() const {
  const Lock lock(mutex_);
  return budget_;
}

void Crew::interrupt() {
  const Lock lock(mutex_);
  stopping_ = true;
  changed_.notify_all();
}

void Crew::stop() {
  interrupt();
  for (const std::unique_ptr<Member>& member : members_) {
    if (member->thread.joinable()) member->thread.join();
  }
}

void Crew::require_running() const {
  if (stopping_) throw Error(Cause::stopping, "sladed is stopping");
}

void Crew::run(std::size_t index) {
  pthread_setname_np(pthread_self(), "post-process");
  Shift shift;
  while (await_turn(index, shift)) {
    const Time began = Time::clock::now();
    try {
      // What is left of a full file system has room for one move at a time.
      shift.has_found_work =
          (index == 0 || !space_.find_shortage()) &&
          take_step(index, shift.round, index == 0 ? first_step_ : ordinary_step, shift.is_awaited);
    } catch (const Error& error) {
      log::error("background work failed: {}", error.what());
      shift.retries_at = Time::clock::now() + retry_failures_after;
    }
    shift.step_ended = Time::clock::now();
    shift.step_took = shift.step_ended - began;
    if (index == 0 && !shift.has_found_work) lacks_room_ = shift.round.has_lacked_room();
  }
}

bool Crew::await_turn(std::size_t index, Shift& shift) {
  Lock lock(mutex_);
  while (!stopping_ && !failure_.has_failed()) {
    const Time now = Time::clock::now();
    const Time turn = find_next_turn(index, shift);
    if (turn <= now) {
      prepare_round(index, shift, now);
      return true;
    }
    changed_.wait_until(lock, std::min(turn, now + retry_failures_after));
  }
  return false;
}

Crew::Time Crew::find_next_turn(std::size_t index, const Shift& shift) const {
  const bool helps = helpers_round_ && index > 0;
  const bool gives_way =
      writers_takeovers_ > 0 || (takeovers_ > 0 && budget_.scope.compaction != Urgency::pressing);
  double part =
      gives_way ? 0 : budget_.share * static_cast<double>(members_.size()) - static_cast<double>(index);
  if (helps) part = 1;
  if (part <= 0) return Time::max();
  if (helps && shift.helps_with != helped_takeovers_) return {};

  const std::chrono::duration<double> rest = shift.step_took * (1 / std::min(part, 1.0) - 1);
  const Time rested =
      std::max(shift.retries_at,
               shift.step_ended + std::chrono::duration_cast<Time::duration>(std::min(rest, longest_rest)));
  if (shift.has_found_work || shift.fruitful_steps_seen != all_steps_.fruitful) return rested;
  // The others wake when the first has found something.
  return index == 0 ? std::max(rested, shift.step_ended + look_for_work_after) : Time::max();
}

void Crew::prepare_round(std::size_t index, Shift& shift, Time now) const {
  shift.fruitful_steps_seen = all_steps_.fruitful;
  const std::uint64_t takeover = helpers_round_ && index > 0 ? helped_takeovers_ : 0;
  shift.is_awaited = takeover != 0 || takeovers_ == 0;
  if (std::exchange(shift.helps_with, takeover) != takeover ||
      (takeover == 0 && now - shift.round_began > retry_failures_after)) {
    shift.round = takeover != 0 ? *helpers_round_ : Round();
    shift.round_began = now;
  }
  if (takeover != 0) return;
  shift.round.scope = budget_.scope;
  if (now - shift.moves_forgotten < look_for_work_after) return;
  shift.moves_forgotten = now;
  shift.round.moved.clear();
  if (!shift.has_found_work) shift.round.refused.clear();
}

bool Crew::take_step(std::size_t index, Round& round, const Step& step, bool is_awaited) {
  Member& member = *members_[index];
  {
    Lock lock(mutex_);
    ++all_steps_.under_way;
    awaited_steps_.under_way += is_awaited ? 1 : 0;
    changed_.wait(lock, [&member, ticket = member.next_ticket++] { return member.served_ticket == ticket; });
  }
  round.done = {};
  const std::size_t known_problems = round.problems.size();
  bool has_worked = false;
  const Time began = Time::clock::now();
  const absl::Cleanup account = [&] {
    const Time now = Time::clock::now();
    const Lock lock(mutex_);
    ++member.served_ticket;
    for (StepCounts* counts : {&all_steps_, is_awaited ? &awaited_steps_ : nullptr}) {
      if (counts != nullptr) *counts = {counts->under_way - 1, counts->fruitful + (has_worked ? 1 : 0)};
    }
    if (index > 0 && helpers_round_)
      std::ranges::copy(std::span(round.problems).subspan(known_problems),
                        std::back_inserter(helpers_problems_));
    // What goes first takes its time from the backlog.
    const bool is_pressing = has_worked && round.scope.compaction == Urgency::pressing;
    if (round.done.backlog > 0 || is_pressing) backlog_rate_.add(round.done.backlog, now - began);
    if (is_pressing) freeing_rate_.add(round.done.freed, now - began);
    if (is_pressing && round.done.freed > 0) last_freed_at_ = now;
    if (has_worked || takeovers_ > 0 || member.served_ticket != member.next_ticket) changed_.notify_all();
  };
  has_worked = step(member.worker, round);
  return has_worked;
}

Crew::Status Crew::status() const {
  const Lock lock(mutex_);
  // Without a budget, work is done only when it is asked for, and then at full speed.
  const double workers =
      static_cast<double>(members_.size()) * (takeovers_ > 0 || budget_.share == 0 ? 1 : budget_.share);
  const auto of_all = [workers](const WorkRate& rate) {
    const std::optional<double> of_one = rate.blocks_per_second();
    return of_one ? std::optional(*of_one * workers) : std::nullopt;
  };
  const bool is_freeing = Time::clock::now() - last_freed_at_ < freeing_has_stalled_after;
  return {of_all(backlog_rate_), is_freeing ? of_all(freeing_rate_) : std::nullopt, budget_.share,
          lacks_room_};
}

void Crew::add_figures(JobFigures& figures) const {
  for (const std::unique_ptr<Member>& member : members_) member->worker.add_figures(figures);
}

}  // namespace slade::post
