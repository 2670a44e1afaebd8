#include "core/commit/recounter.h"

#include <pthread.h>

#include <algorithm>

#include "core/base/log.h"
#include "core/commit/recount_batch.h"

namespace slade {
namespace {

constexpr std::chrono::milliseconds time_between_sweeps{500};
constexpr std::chrono::seconds time_after_failed_sweep{10};
constexpr std::chrono::milliseconds waiters_patience{100};
constexpr std::size_t most_recounted_containers = 512;
// Each slot that changes earns a sweep this much time. Beyond that, it works a tenth of the time.
constexpr std::chrono::microseconds time_per_changed_slot{2};
constexpr int rest_per_unearned_time = 9;
// The forwards and bases that one sweep releases are losses for the next.
constexpr int most_awaited_sweeps = 4;

}  // namespace

Recounter::~Recounter() {
  {
    const Lock lock(mutex_);
    stopping_ = true;
    changed_.notify_all();
  }
  thread_.join();
}

bool Recounter::catch_up(const std::function<bool()>& keeps_waiting) {
  Lock lock(mutex_);
  const std::uint64_t failures = failed_sweeps_;
  const bool is_behind = swept_ < deferrals();
  for (int sweeps = 0; sweeps < most_awaited_sweeps; ++sweeps) {
    const std::uint64_t target = deferrals();
    const auto has_ended = [&]() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
      return swept_ >= target || failed_sweeps_ != failures;
    };
    while (swept_ < target) {
      if (failed_sweeps_ != failures) throw Error(*last_failure_);
      awaited_ = std::max(awaited_, target);
      awaited_until_ = Time::clock::now() + 2 * waiters_patience;
      changed_.notify_all();
      if (changed_.wait_for(lock, waiters_patience, has_ended)) continue;
      lock.unlock();
      parts_.failure.require_writable();
      if (!keeps_waiting()) return true;
      lock.lock();
    }
  }
  return is_behind;
}

bool Recounter::has_applied(std::uint64_t deferrals) const {
  const Lock lock(mutex_);
  return swept_ >= deferrals;
}

void Recounter::run() {
  pthread_setname_np(pthread_self(), "recounter");
  std::chrono::nanoseconds pause{};
  for (std::uint64_t swept = 0; rest_unless_hurried(pause) && !parts_.failure.has_failed();) {
    pause = time_between_sweeps;
    const std::uint64_t known = deferrals();
    try {
      if (known != swept && !sweep()) return;
      const Lock lock(mutex_);
      swept_ = swept = known;
      changed_.notify_all();
    } catch (const Error& error) {
      log::warning("cannot find out yet which blocks have died: {}", error.what());
      pause = time_after_failed_sweep;
      const Lock lock(mutex_);
      ++failed_sweeps_;
      last_failure_ = error;
      awaited_ = 0;
      changed_.notify_all();
    }
  }
}

bool Recounter::sweep() {
  const std::size_t most =
      std::clamp<std::size_t>(parts_.containers_per_commit / 4, 1, most_recounted_containers);
  for (std::optional<ContainerId> from = ContainerId{}; from;) {
    std::chrono::nanoseconds unearned{};
    {
      const Time began = Time::clock::now();
      RecountBatch batch(parts_.metadata, parts_.containers, *from, most, unreadable_);
      unearned = Time::clock::now() - began - time_per_changed_slot * static_cast<int>(batch.changed_slots());
      parts_.failure.require_writable();
      if (batch.add_to(parts_.journal)) parts_.journal.commit_blocking();
      from = batch.next();
    }
    if (parts_.space.is_short()) unearned = {};
    if (from && !rest_unless_hurried(unearned * rest_per_unearned_time)) return false;
  }
  return true;
}

bool Recounter::rest_unless_hurried(std::chrono::nanoseconds time) {
  Lock lock(mutex_);
  changed_.wait_for(lock, time, [this]() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    return stopping_ || (swept_ < awaited_ && Time::clock::now() < awaited_until_);
  });
  return !stopping_;
}

}  // namespace slade
