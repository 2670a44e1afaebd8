#include "post-process/scheduler.h"

#include <algorithm>
#include <numbers>

namespace slade::post {
namespace {

using namespace std::chrono_literals;

constexpr auto watching_period = 250ms;
constexpr auto busy_guest_may_pause_for = 700ms;
constexpr auto tidying_period = 10s;
constexpr std::chrono::duration<double> writing_half_life = 500ms;
constexpr auto look_for_stale_read_copies_after = 60s;
constexpr auto discarding_per_step = 20ms;
constexpr std::chrono::duration<double> most_time_per_block = 1ms;

}  // namespace

Scheduler::Scheduler(Parts parts, const Options& options)
    : parts_(parts), options_(options), written_bytes_(writing_half_life) {
  watch();
  parts_.crew.start([this](Worker& worker, Round& round) { return step_first_worker(worker, round); });
  watching_.emplace("scheduler", watching_period, [this] { watch(); });
  if (options_.schedule == Schedule::manual) return;
  tidying_.emplace("metadata-tidier", tidying_period, [this] {
    if (parts_.failure.has_failed()) return;
    parts_.purger.purge_if_due();
    parts_.tidier.tidy_if_bloated();
  });
}

Scheduler::~Scheduler() {
  parts_.purger.cancel();
  parts_.tidier.cancel();
  watching_.reset();
  parts_.crew.stop();
  parts_.pace.set_time_per_block({});
  note_scattered_reads();
}

void Scheduler::watch() {
  const Situation situation = assess();
  const Budget budget = make_budget(situation);
  parts_.crew.set_budget(budget);
  pace_writers(budget.braking);
  if (!parts_.failure.has_failed()) parts_.settler.seal_due_containers();
  note_scattered_reads();
  const Lock lock(mutex_);
  trend_.note(situation.backlog_bytes / block_bytes, parts_.clock.now());
}

Situation Scheduler::assess() {
  const auto now = std::chrono::steady_clock::now();
  const std::chrono::duration<double> period =
      std::max<std::chrono::nanoseconds>(now - watched_at_, watching_period);
  watched_at_ = now;
  const GuestLoad::Waits waits = parts_.load.end_period();
  const double guests_wait = waits.all / period;
  // A busy guest is made way for at once, and through its pauses. Less than that counts only if it lasts.
  if (guests_wait >= heavy_wait) busy_until_ = now + busy_guest_may_pause_for;
  const double lasting_wait = std::min(guests_wait, std::exchange(last_guests_wait_, guests_wait));
  const std::uint64_t stored = parts_.pace.stored_blocks();
  written_bytes_.add(
      static_cast<double>((stored - std::exchange(stored_when_watched_, stored)) * block_bytes), now);
  const std::uint64_t relocated = parts_.jobs.relocator.moved_blocks();

  const BlockSpace& space = parts_.space;
  const format::Usage usage = parts_.totals.usage();
  const std::uint64_t used_bytes = parts_.totals.used_blocks() * block_bytes;
  const std::uint64_t free_blocks = space.free_blocks(as_guest);
  const SpaceAllocator::TierSpace fast = space.tier_space({format::Tier::fast});
  return {.schedule = options_.schedule,
          .guests_wait = now < busy_until_ ? heavy_wait : lasting_wait,
          .guests_flush_wait = waits.for_flushes / period,
          .workers = options_.workers.value_or(1),
          .written_bytes_per_second =
              std::floor(written_bytes_.at(now) * std::numbers::ln2 / writing_half_life.count()),
          .backlog_bytes = Backlog(usage, options_.compression).blocks * block_bytes,
          .live_bytes = used_bytes - std::min(used_bytes, usage.dead_bytes),
          .dead_bytes = usage.dead_bytes,
          .free_bytes = free_blocks * block_bytes,
          .is_short_of_space = space.is_short() || fast.free_blocks < fast.capacity_blocks / 4,
          .is_nearly_full = free_blocks < space.devices().capacity_blocks() / 64,
          .has_shortage = space.find_shortage() || parts_.storage.shortage(),
          .is_straightening = std::exchange(relocated_when_watched_, relocated) != relocated,
          .host_load = options_.host_load(),
          .deep_after_days = options_.deep_after_days};
}

void Scheduler::pace_writers(double braking) {
  const std::optional<double> freed_per_second = parts_.crew.status().freed_per_second;
  const std::chrono::duration<double> time(freed_per_second ? braking / *freed_per_second : 0);
  parts_.pace.set_time_per_block(
      std::chrono::duration_cast<std::chrono::nanoseconds>(std::min(time, most_time_per_block)));
}

// Reading must not use up the room that a full pool needs to recover.
void Scheduler::note_scattered_reads() {
  if (parts_.failure.has_failed() || parts_.space.is_short()) {
    parts_.scattered.take();
  } else {
    queue_scattered_leaves(parts_.scattered, parts_.catalog, parts_.journal);
  }
}

bool Scheduler::step_first_worker(Worker& worker, Round& round) {
  const Budget budget = parts_.crew.budget();
  SoleJobs& jobs = parts_.jobs;
  tend_read_copies();
  // The rewriter comes before the straightener only now and then, since it resolves what that leaves.
  std::array<Job*, 5> extras{&jobs.surveyor, &jobs.straightener, &jobs.rewriter, &jobs.rebaser,
                             &jobs.segmenter};
  if (++first_steps_ % 5 == 0) std::swap(extras[1], extras[2]);
  // Segments come last, since a base cannot be relocated, but they too must not starve.
  if (first_steps_ % 7 == 0) std::rotate(extras.begin() + 1, extras.begin() + 3, extras.end());
  if (first_steps_ % 21 == 0) std::swap(extras[1], extras[2]);
  // They write metadata and free nothing at once, so they must leave a full file system's margin alone.
  bool has_worked =
      worker.step(round, std::span(extras).first(parts_.space.find_shortage() ? 0 : extras.size()));
  if (const bool is_needed = parts_.storage.shortage().has_value();
      !has_worked && (is_needed || !budget.guests_write_much)) {
    round.repack_aim = is_needed ? RepackAim::all_holes : RepackAim::most_holes;
    has_worked = jobs.repacker.step(round);
  }
  return discard(budget.undiscarded_blocks) || has_worked;
}

void Scheduler::tend_read_copies() {
  if (parts_.space.is_short() && parts_.read_copies.drop_all()) parts_.journal.request_commit();
  const Clock::Time now = parts_.clock.now();
  if (now - read_copies_tended_at_ < look_for_stale_read_copies_after) return;
  read_copies_tended_at_ = now;
  const std::uint64_t freed = parts_.space.freed_blocks();
  if (std::exchange(freed_when_read_copies_were_tended_, freed) != freed) parts_.read_copies.drop_stale();
}

bool Scheduler::discard(std::uint64_t kept_blocks) {
  const auto end = std::chrono::steady_clock::now() + discarding_per_step;
  bool has_discarded = false;
  while (std::chrono::steady_clock::now() < end && parts_.space.discard_some(kept_blocks))
    has_discarded = true;
  return has_discarded;
}

Scheduler::Status Scheduler::status() const {
  const Backlog backlog(parts_.totals.usage(), options_.compression);
  const Crew::Status crew = parts_.crew.status();
  // With no backlog, the rate is for data that needs every stage.
  const Backlog typical =
      backlog.blocks > 0 ? backlog : Backlog({.pending = 1, .uncompressed = 1}, options_.compression);
  Status status{.backlog_blocks = backlog.blocks,
                .share = crew.share,
                .slows_writers = parts_.pace.is_slowing(),
                .lacks_room = crew.lacks_room};
  if (crew.backlog_per_second)
    status.blocks_per_second =
        *crew.backlog_per_second * static_cast<double>(typical.blocks) / static_cast<double>(typical.stages);
  status.searches_for_segments = parts_.jobs.searcher.is_enabled();
  parts_.crew.add_figures(status.figures);
  parts_.jobs.add_figures(status.figures);
  const Lock lock(mutex_);
  status.backlog_has_only_grown = trend_.has_only_grown();
  return status;
}

}  // namespace slade::post
