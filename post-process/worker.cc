#include "post-process/worker.h"

#include <absl/cleanup/cleanup.h>
#include <pthread.h>

#include "core/log.h"
#include "core/store/upkeep.h"
#include "post-process/index_sweep.h"
#include "post-process/merger.h"

namespace slade::post {
namespace {

using namespace std::chrono_literals;

constexpr auto pause = 250ms;
constexpr auto pause_after_failure = 60s;
constexpr auto pool_is_idle_after = 2s;
// A pool that is never idle still gets a batch this often.
constexpr auto longest_starvation = 5s;
// A container takes part in background work only once it is sealed.
constexpr auto seal_when_idle_for = 5s;

}  // namespace

Worker::Worker(Pool& pool, Schedule schedule)
    : pool_(pool), schedule_(schedule), last_batch_(pool.store().clock->now()), thread_([this] { run(); }) {
  pool_.set_last_resort([this] { return urgent_.run(urgent_work_); });
}

Worker::~Worker() {
  interrupt();
  thread_.join();
  pool_.set_last_resort({});
}

void Worker::interrupt() {
  const std::lock_guard lock(mutex_);
  stopping_ = true;
  interrupted_.notify_all();
}

void Worker::run() {
  pthread_setname_np(pthread_self(), "post-process");
  while (!stopping_ && !pool_.store().journal.failure()) {
    std::chrono::milliseconds rest = pause;
    try {
      if (step()) continue;
    } catch (const Error& error) {
      log::error("background work failed: {}", error.what());
      rest = pause_after_failure;
    }
    std::unique_lock lock(mutex_);
    interrupted_.wait_for(lock, rest, [this] { return stopping_.load(); });
  }
}

bool Worker::step() {
  pool_.seal_idle_containers(seal_when_idle_for);
  if (schedule_ == Schedule::manual || optimizers_ > 0) return false;
  const Clock::Time now = pool_.store().clock->now();
  const bool may_run = schedule_ == Schedule::always || now - pool_.last_request() >= pool_is_idle_after;
  if (!may_run && now - last_batch_ < longest_starvation) return false;
  last_batch_ = now;

  // Containers are not sealed in the order of their ids, so the cursor starts over when it runs out.
  const std::lock_guard lock(merging_);
  const std::optional<ContainerId> next = merge(cursor_, ContainerId{UINT64_MAX});
  cursor_ = next.value_or(ContainerId{});
  const bool swept = sweep_index(pool_.store(), ContainerId{UINT64_MAX});
  const bool discarded = may_run && discard_some(pool_.store());
  return next || swept || discarded;
}

std::optional<ContainerId> Worker::merge(ContainerId from, ContainerId to) {
  return merge_batch(pool_.store(), *pool_.reactors().back(), from, to);
}

// Whatever the schedule, since the alternative is to refuse a write. It stops as soon as there is room.
void Worker::free_space_now() {
  Store& store = pool_.store();
  const auto is_short = [&] {
    while (store.headroom.find_shortage() && discard_some(store)) continue;
    return !stopping_ && (store.space.free_blocks() < container_slots || store.headroom.find_shortage());
  };
  while (pool_.catalog().deletions_under_way() > 0 && is_short()) pool_.settle();
  const std::lock_guard lock(merging_);
  std::optional<ContainerId> next = ContainerId{};
  while (next && is_short()) next = merge(*next, ContainerId{UINT64_MAX});
}

void Worker::optimize() {
  ++optimizers_;
  const absl::Cleanup leave = [this] { --optimizers_; };
  pool_.catalog().wait_for_deletions();
  // What guests write from here on is left for later, or this might never end.
  const ContainerId last{pool_.store().container_ids.last()};
  pool_.settle();
  const std::lock_guard lock(merging_);
  for (std::optional<ContainerId> next = ContainerId{}; next; next = merge(*next, last)) {
    require_running();
  }
  pool_.settle();
  while (sweep_index(pool_.store(), last)) require_running();
  while (discard_some(pool_.store())) require_running();
}

void Worker::require_running() const {
  if (stopping_) throw Error(ESHUTDOWN, "sladed is stopping");
}

}  // namespace slade::post
