#include "post-process/worker.h"

#include <absl/cleanup/cleanup.h>
#include <pthread.h>

#include "core/base/log.h"

namespace slade::post {
namespace {

using namespace std::chrono_literals;

constexpr auto pause = 250ms;
constexpr auto retry_failures_after = 60s;
constexpr auto pool_is_idle_after = 2s;
// A pool that is never idle still gets one container done this often.
constexpr auto longest_starvation = 2s;
constexpr auto look_for_stale_read_copies_after = 60s;
constexpr double rate_memory = 0.9;

// Compacting a container costs its live part and gains its dead part, so the need sets the price.
constexpr unsigned any_fullness = format::fullness_steps;
constexpr unsigned fullness_worth_compacting_when_idle = format::fullness_steps * 3 / 4;
constexpr unsigned fullness_worth_compacting_when_busy = format::fullness_steps / 4;

// What metadata takes for each stored block, with room to spare.
constexpr std::uint64_t metadata_bytes_per_block = 128;

}  // namespace

Worker::Worker(Parts parts, Jobs jobs, const Options& options)
    : parts_(parts),
      jobs_(std::move(jobs)),
      options_(options),
      last_step_(parts.clock.now()),
      thread_([this] { run(); }) {}

Worker::~Worker() {
  interrupt();
  thread_.join();
}

Worker::Pressure Worker::pressure() const {
  const BlockSpace& space = parts_.space;
  if (space.free_blocks(as_guest) < space.devices().capacity_blocks() / 64 || parts_.storage.shortage())
    return Pressure::nearly_full;
  const SpaceAllocator::TierSpace fast = space.tier_space({format::Tier::fast});
  return space.is_short() || fast.free_blocks < fast.capacity_blocks / 4 ? Pressure::short_of_space
                                                                         : Pressure::none;
}

JobFigures Worker::figures() const {
  JobFigures sum;
  for (const Job* job : jobs_.regular) job->add_figures(sum);
  jobs_.repacker.add_figures(sum);
  return sum;
}

void Worker::interrupt() {
  const Lock lock(mutex_);
  stopping_ = true;
  interrupted_.notify_all();
}

void Worker::require_running() const {
  if (stopping_) throw Error(Cause::stopping, "sladed is stopping");
}

void Worker::run() {
  pthread_setname_np(pthread_self(), "post-process");
  Round round;
  Clock::Time round_began = parts_.clock.now();
  while (!stopping_ && !parts_.failure.has_failed()) {
    if (const Clock::Time now = parts_.clock.now(); now - round_began > retry_failures_after) {
      round = {};
      round_began = now;
    }
    std::chrono::milliseconds rest = pause;
    try {
      if (tick(round)) continue;
    } catch (const Error& error) {
      log::error("background work failed: {}", error.what());
      rest = retry_failures_after;
    }
    round.moved.clear();
    round.refused.clear();
    Lock lock(mutex_);
    interrupted_.wait_for(lock, rest, [this] { return stopping_.load(); });
  }
}

bool Worker::tick(Round& round) {
  parts_.settler.seal_due_containers();
  if (options_.schedule == Schedule::manual || waiting_ > 0) return false;
  const Clock::Time now = parts_.clock.now();
  const bool is_idle = now - parts_.requests.last_request() >= pool_is_idle_after;
  tend_read_copies(is_idle);
  const Pressure need = pressure();
  const bool hurries = is_idle || options_.schedule == Schedule::always || need != Pressure::none;
  if (!hurries && now - last_step_ < longest_starvation) return false;
  last_step_ = now;

  // A guest that comes back shares the machine with at most one small step.
  round.containers_per_step = hurries ? 8 : 1;
  const unsigned when_not_full =
      is_idle ? fullness_worth_compacting_when_idle : fullness_worth_compacting_when_busy;
  const bool has_worked =
      step(round, need == Pressure::nearly_full && (!is_idle || parts_.storage.shortage().has_value())
                      ? any_fullness
                      : when_not_full) ||
      repack(round, is_idle || options_.schedule == Schedule::always);
  if (!has_worked) lacks_room_ = round.has_lacked_room();
  // While guests write, freed space is soon used again, and is quicker to write if it stays allocated.
  const bool has_discarded = (is_idle || parts_.space.find_shortage()) && parts_.space.discard_some();
  return has_worked || has_discarded;
}

void Worker::tend_read_copies(bool is_idle) {
  if (parts_.space.is_short() && parts_.read_copies.drop_all()) parts_.journal.request_commit();
  const Clock::Time now = parts_.clock.now();
  if (!is_idle || now - read_copies_tended_at_ < look_for_stale_read_copies_after) return;
  read_copies_tended_at_ = now;
  if (std::exchange(freed_when_read_copies_were_tended_, parts_.space.freed_blocks()) !=
      parts_.space.freed_blocks())
    parts_.read_copies.drop_stale();
}

bool Worker::step(Round& round, unsigned most_fullness_to_compact) {
  const Lock working(working_);
  const auto began = std::chrono::steady_clock::now();
  round.blocks_done = 0;
  round.most_fullness_to_compact = most_fullness_to_compact;
  bool has_worked = false;
  for (Job* job : jobs_.regular) has_worked = job->step(round) || has_worked;
  if (round.blocks_done > 0) {
    const Lock lock(mutex_);
    recent_blocks_ = recent_blocks_ * rate_memory + static_cast<double>(round.blocks_done);
    recent_seconds_ = recent_seconds_ * rate_memory +
                      std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count();
  }
  return has_worked;
}

// Unless it is the time for it, it waits for need.
bool Worker::repack(Round& round, bool is_good_time) {
  const bool is_needed = parts_.storage.shortage().has_value();
  if (!is_needed && !is_good_time) return false;
  const Lock working(working_);
  round.repack_aim = is_needed ? RepackAim::all_holes : RepackAim::most_holes;
  return jobs_.repacker.step(round);
}

// Passes go on for as long as they move anything, and not for as long as guests make holes.
void Worker::repack_fully(Round& round, const std::function<void()>& go_on) {
  round.repack_aim = RepackAim::all_holes;
  for (std::optional<std::uint64_t> moved;
       std::exchange(moved, figures().moved_blocks) != figures().moved_blocks;) {
    for (bool is_first = true;; is_first = false) {
      go_on();
      while (parts_.space.find_shortage() && parts_.space.discard_some()) go_on();
      const Lock working(working_);
      if (is_first) jobs_.repacker.start_over();
      if (!jobs_.repacker.step(round) || !jobs_.repacker.is_in_pass()) break;
    }
  }
}

// Whatever the schedule, since the alternative is to refuse a write. It stops as soon as there is room.
void Worker::free_space_now() {
  ++waiting_;
  const absl::Cleanup leave = [this] { --waiting_; };
  const auto is_short = [&] {
    while (parts_.space.find_shortage() && parts_.space.discard_some()) continue;
    require_running();
    return parts_.space.is_exhausted();
  };
  try {
    while (is_short() && parts_.reaper.step()) parts_.settler.settle_blocking();
  } catch (const Error& error) {
    // Damage in the reaper's queue must not keep the other jobs from making room.
    if (!error.is(Cause::damage)) throw;
  }
  Round round{.containers_per_step = 8};
  while (is_short() && (step(round, any_fullness) || repack(round, false))) continue;
}

bool Worker::optimize(const OnProgress& on_progress) {
  ++waiting_;
  const absl::Cleanup leave = [this] { --waiting_; };
  parts_.journal.commit_blocking();
  while (parts_.reaper.step()) {
    require_running();
    on_progress(0, 0);
  }
  // What guests write from here on is left for later, or this might never end.
  Round round{.last = ContainerId{parts_.containers.last_id()}};
  parts_.settler.settle_blocking();
  const std::uint64_t total = status().backlog_blocks;
  const auto go_on = [&] {
    require_running();
    on_progress((total - std::min(total, status().backlog_blocks)) * block_bytes, total * block_bytes);
  };
  // A move that found no room is tried again for as long as the others make some.
  for (std::optional<std::uint64_t> moved;
       std::exchange(moved, figures().moved_blocks) != figures().moved_blocks;) {
    round.refused.clear();
    do {
      while (step(round, any_fullness)) {
        go_on();
        while (parts_.space.find_shortage() && parts_.space.discard_some()) go_on();
      }
      parts_.settler.settle_blocking();
    } while (step(round, any_fullness));
    if (!round.has_lacked_room()) break;
  }
  lacks_room_ = round.has_lacked_room();
  if (parts_.read_copies.drop_stale()) parts_.settler.settle_blocking();
  repack_fully(round, go_on);
  while (parts_.space.discard_some()) go_on();
  parts_.metadata.shrink_to(parts_.totals.usage().stored * metadata_bytes_per_block, stopping_);
  parts_.sink.checkpoint();
  if (!round.problems.empty()) throw Error(EIO, "{}", round.problems.front());
  return !round.has_lacked_room();
}

Worker::Status Worker::status() const {
  const format::Usage usage = parts_.totals.usage();
  const std::uint64_t to_compress =
      options_.compression == format::Compression::none ? 0 : usage.uncompressed;

  const Lock lock(mutex_);
  return {usage.pending + std::max(to_compress, usage.on_fast_tier),
          recent_seconds_ > 0 ? std::optional(recent_blocks_ / recent_seconds_) : std::nullopt, figures(),
          lacks_room_};
}

}  // namespace slade::post
