#include "post-process/worker.h"

#include <absl/cleanup/cleanup.h>
#include <pthread.h>

#include "core/base/log.h"
#include "core/read/upkeep.h"
#include "post-process/index_sweep.h"
#include "post-process/merger.h"
#include "post-process/mover.h"
#include "post-process/repacker.h"

namespace slade::post {
namespace {

using namespace std::chrono_literals;

constexpr auto pause = 250ms;
constexpr auto retry_failures_after = 60s;
constexpr auto pool_is_idle_after = 2s;
// A pool that is never idle still gets one container done this often.
constexpr auto longest_starvation = 2s;
// A container takes part in background work only once it is sealed.
constexpr auto seal_when_idle_for = 5s;
constexpr auto look_for_stale_read_copies_after = 60s;
constexpr double rate_memory = 0.9;

// Compacting a container costs its live part and gains its dead part, so the need sets the price.
constexpr unsigned any_fullness = format::fullness_steps;
constexpr unsigned fullness_worth_compacting_when_idle = format::fullness_steps * 3 / 4;
constexpr unsigned fullness_worth_compacting_when_busy = format::fullness_steps / 4;

// What metadata takes for each stored block, with room to spare.
constexpr std::uint64_t metadata_bytes_per_block = 128;

enum class Pressure { none, short_of_space, nearly_full };

bool is_remote_full(const Store& store) {
  return store.remote && store.remote->shortage();
}

Pressure pressure_on(Store& store) {
  const std::uint64_t capacity = store.devices.capacity_blocks();
  const std::uint64_t free = store.space.free_blocks_for_guests();
  if (free < capacity / 64 || is_remote_full(store)) return Pressure::nearly_full;
  const SpaceAllocator::TierSpace fast = store.space.tier_space(format::Tier::fast);
  const bool is_short = store.is_short_of_space() || fast.free_blocks < fast.capacity_blocks / 4;
  return is_short ? Pressure::short_of_space : Pressure::none;
}

}  // namespace

struct Worker::Jobs {
  Jobs(Store& store, const Options& options)
      : workspace{store}, merger(workspace, options.min_run), mover(workspace, options.compression) {}

  Workspace workspace;
  Merger merger;
  Mover mover;
  Repacker repacker{workspace, mover};
  std::uint64_t steps = 0;
};

Worker::Worker(Pool& pool, const Options& options)
    : pool_(pool),
      options_(options),
      last_step_(pool.store().clock->now()),
      jobs_(std::make_unique<Jobs>(pool.store(), options)),
      thread_([this] { run(); }) {
  pool_.set_last_resort([this] { return urgent_.run(urgent_work_); });
}

Worker::~Worker() {
  interrupt();
  thread_.join();
  pool_.set_last_resort({});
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
  Clock::Time round_began = pool_.store().clock->now();
  while (!stopping_ && !pool_.store().journal.failure()) {
    if (const Clock::Time now = pool_.store().clock->now(); now - round_began > retry_failures_after) {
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
  pool_.seal_idle_containers(seal_when_idle_for);
  if (options_.schedule == Schedule::manual || waiting_ > 0) return false;
  const Clock::Time now = pool_.store().clock->now();
  const bool is_idle = now - pool_.last_request() >= pool_is_idle_after;
  tend_read_copies(is_idle);
  const Pressure pressure = pressure_on(pool_.store());
  const bool hurries = is_idle || options_.schedule == Schedule::always || pressure != Pressure::none;
  if (!hurries && now - last_step_ < longest_starvation) return false;
  last_step_ = now;

  // A guest that comes back shares the machine with at most one small step.
  round.containers_per_step = hurries ? 8 : 1;
  const unsigned when_not_full =
      is_idle ? fullness_worth_compacting_when_idle : fullness_worth_compacting_when_busy;
  const bool has_worked =
      step(round, pressure == Pressure::nearly_full && (!is_idle || is_remote_full(pool_.store()))
                      ? any_fullness
                      : when_not_full) ||
      repack(round, is_idle || options_.schedule == Schedule::always);
  if (!has_worked) lacks_room_ = round.has_lacked_room();
  // While guests write, freed space is soon used again, and is quicker to write if it stays allocated.
  const bool has_discarded =
      (is_idle || pool_.store().headroom.find_shortage()) && discard_some(pool_.store());
  return has_worked || has_discarded;
}

void Worker::tend_read_copies(bool is_idle) {
  Store& store = pool_.store();
  if (store.is_short_of_space() && pool_.read_copies().drop_all()) store.journal.request_commit();
  const Clock::Time now = store.clock->now();
  if (!is_idle || now - read_copies_tended_at_ < look_for_stale_read_copies_after) return;
  read_copies_tended_at_ = now;
  if (std::exchange(freed_when_read_copies_were_tended_, store.freed_blocks) != store.freed_blocks)
    pool_.read_copies().drop_stale();
}

// Merging goes first, so that no duplicate is compressed or reaches the capacity tier. Every job still gets
// its turn, however much work guests make for the others.
bool Worker::step(Round& round, unsigned most_fullness_to_compact) {
  const Lock working(working_);
  const auto began = std::chrono::steady_clock::now();
  round.blocks_done = 0;
  const bool has_merged = jobs_->merger.step(round);
  Mover& mover = jobs_->mover;
  const auto compact = [&] { return mover.compact(round, most_fullness_to_compact); };
  const auto do_new_data = [&] { return mover.destage(round) || mover.compress(round); };
  const bool has_moved = ++jobs_->steps % 2 == 0 ? compact() || do_new_data() : do_new_data() || compact();
  if (round.blocks_done > 0) {
    const Lock lock(mutex_);
    recent_blocks_ = recent_blocks_ * rate_memory + static_cast<double>(round.blocks_done);
    recent_seconds_ = recent_seconds_ * rate_memory +
                      std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count();
  }
  const bool has_swept = sweep_index(pool_.store(), round);
  return has_merged || has_moved || has_swept;
}

// Only after the other jobs, which make holes and fill them. Unless it is the time for it, it waits for need.
bool Worker::repack(Round& round, bool is_good_time) {
  const bool is_needed = is_remote_full(pool_.store());
  if (!is_needed && !is_good_time) return false;
  const Lock working(working_);
  return jobs_->repacker.step(round, is_needed ? Repacker::Aim::all_holes : Repacker::Aim::most_holes);
}

// Passes go on for as long as they move anything, and not for as long as guests make holes.
void Worker::repack_fully(Round& round, const std::function<void()>& go_on) {
  Store& store = pool_.store();
  for (std::optional<std::uint64_t> moved; std::exchange(moved, store.moved_blocks) != store.moved_blocks;) {
    for (bool is_first = true;; is_first = false) {
      go_on();
      while (store.headroom.find_shortage() && discard_some(store)) go_on();
      const Lock working(working_);
      if (is_first) jobs_->repacker.start_over();
      if (!jobs_->repacker.step(round, Repacker::Aim::all_holes) || !jobs_->repacker.is_in_pass()) break;
    }
  }
}

// Whatever the schedule, since the alternative is to refuse a write. It stops as soon as there is room.
void Worker::free_space_now() {
  ++waiting_;
  const absl::Cleanup leave = [this] { --waiting_; };
  Store& store = pool_.store();
  const auto is_short = [&] {
    while (store.headroom.find_shortage() && discard_some(store)) continue;
    require_running();
    return store.space.free_blocks_for_guests() < container_slots || store.headroom.find_shortage();
  };
  try {
    while (is_short() && pool_.reaper().step()) pool_.settle();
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
  pool_.store().journal.commit_blocking();
  while (pool_.reaper().step()) {
    require_running();
    on_progress(0, 0);
  }
  // What guests write from here on is left for later, or this might never end.
  Round round{.last = ContainerId{pool_.store().container_ids.last()}};
  pool_.settle();
  const std::uint64_t total = status().backlog_blocks;
  const auto go_on = [&] {
    require_running();
    on_progress((total - std::min(total, status().backlog_blocks)) * block_bytes, total * block_bytes);
  };
  // A move that found no room is tried again for as long as the others make some.
  for (std::optional<std::uint64_t> moved;
       std::exchange(moved, pool_.store().moved_blocks) != pool_.store().moved_blocks;) {
    round.refused.clear();
    do {
      while (step(round, any_fullness)) {
        go_on();
        while (pool_.store().headroom.find_shortage() && discard_some(pool_.store())) go_on();
      }
      pool_.settle();
    } while (step(round, any_fullness));
    if (!round.has_lacked_room()) break;
  }
  lacks_room_ = round.has_lacked_room();
  if (pool_.read_copies().drop_stale()) pool_.settle();
  if (pool_.store().remote) repack_fully(round, go_on);
  while (discard_some(pool_.store())) go_on();
  pool_.store().metadata->shrink_to(pool_.usage().stored * metadata_bytes_per_block, stopping_);
  if (pool_.store().remote) pool_.store().remote->checkpoint();
  if (!round.problems.empty()) throw Error(EIO, "{}", round.problems.front());
  return !round.has_lacked_room();
}

Worker::Status Worker::status() const {
  const format::Usage usage = pool_.usage();
  const std::uint64_t to_compress =
      options_.compression == format::Compression::none ? 0 : usage.uncompressed;
  const FingerprintIndex::Counters& index = jobs_->merger.counters();
  const Lock lock(mutex_);
  return {usage.pending + std::max(to_compress, usage.on_fast_tier),
          recent_seconds_ > 0 ? std::optional(recent_blocks_ / recent_seconds_) : std::nullopt,
          index.look_ups, index.reads, lacks_room_};
}

}  // namespace slade::post
