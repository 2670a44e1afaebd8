#include "daemon/device_remover.h"

#include <absl/cleanup/cleanup.h>

#include <thread>

#include "core/base/log.h"

namespace slade {
namespace {

using format::DeviceState;

constexpr std::chrono::milliseconds look_for_leavers_after{1000};
constexpr std::chrono::milliseconds wait_for_space_in_use{100};
// Readers and other jobs let go of a device's space far sooner.
constexpr std::chrono::seconds most_time_without_a_move{60};
// A try reads the record of every container.
constexpr std::chrono::minutes time_between_tries{5};
constexpr int rest_per_try = 20;

}  // namespace

DeviceRemover::DeviceRemover(Pool& pool, post::Crew& crew, const post::Job::Parts& job_parts)
    : pool_(pool),
      parts_(pool.background_parts()),
      crew_(crew),
      evacuator_(job_parts, crew.first_workspace(), parts_.space, parts_.storage) {
  if (!pool.was_opened_read_only() && !pool.devices().is_remote())
    tending_.emplace("device-remover", look_for_leavers_after, [this] { tend(); });
}

std::uint64_t DeviceRemover::disposable_blocks() const {
  return parts_.read_copies.stats().blocks + parts_.fast_cache.reserved_blocks();
}

void DeviceRemover::tend() {
  for (const DeviceId place : IdRange<DeviceId>(pool_.devices().count())) {
    const DeviceState state = pool_.devices().state_of(place);
    if (state == DeviceState::online || state == DeviceState::removed || pool_.failure().has_failed())
      continue;
    {
      const Lock lock(mutex_);
      const auto failure = failures_.find(pool_.devices().at(place).path());
      if (failure != failures_.end() && Time::clock::now() < failure->second.retries_at) continue;
    }
    const std::unique_lock turn(turn_, std::try_to_lock);
    try {
      if (!turn || callers_ > 0) return;
      empty(place, Damage::passed_over, [this] {
        if (is_ending_ || callers_ > 0) throw Error(Cause::stopping, "it gives way");
      });
    } catch (const Error& error) {
      if (!error.is(Cause::stopping) && error.code() != ECANCELED) log::warning("{}", error.what());
    }
  }
}

void DeviceRemover::remove(DeviceId place, Damage damage, const OnProgress& on_progress) {
  ++callers_;
  const absl::Cleanup leave = [this] { --callers_; };
  const std::uint64_t total = parts_.space.used_blocks(place);
  const std::function<void()> show = [&] {
    on_progress((total - std::min(total, parts_.space.used_blocks(place))) * block_bytes,
                total * block_bytes);
  };
  std::unique_lock turn(turn_, std::defer_lock);
  while (!turn.try_lock_until(std::chrono::system_clock::now() + wait_for_space_in_use)) show();
  const bool is_missing = pool_.devices().state_of(place) == DeviceState::missing;
  empty(place, is_missing && damage == Damage::tried_again ? Damage::passed_over : damage, show);
}

post::Evacuator::Pass DeviceRemover::make_pass(DeviceId place, Damage damage, post::Round& round,
                                               const std::function<void()>& on_step) {
  post::Evacuator::Pass pass{place, damage};
  const post::Crew::Step step = [&](post::Worker& /*worker*/, post::Round& own) {
    evacuator_.step(pass, own);
    return true;
  };
  while (pass.next_container) {
    crew_.require_running();
    on_step();
    if (pool_.devices().state_of(place) == DeviceState::online)
      throw Error(ECANCELED, "device {} has been taken back into the pool", pool_.devices().at(place).path());
    while (parts_.space.find_shortage() && parts_.space.discard_some()) on_step();
    crew_.borrow(round, step);
  }
  return pass;
}

// Writers and other jobs may still have space on the device, which a later pass then finds.
void DeviceRemover::empty(DeviceId place, Damage damage, const std::function<void()>& on_step) {
  const std::string path = pool_.devices().at(place).path();
  const Time began = Time::clock::now();
  const auto fail = [&](int code, const std::string& cause) {
    const Lock lock(mutex_);
    const Time now = Time::clock::now();
    failures_[path] = {cause, now + std::clamp<Time::duration>(rest_per_try * (now - began),
                                                               time_between_tries, std::chrono::hours(6))};
    return Error(code, "device {} cannot leave yet: {}", path, cause);
  };
  {
    const Lock lock(mutex_);
    failures_.erase(path);
  }
  for (Time moved_at = Time::clock::now();;) {
    if (pool_.devices().tier_of(place) == format::Tier::fast)
      pool_.reactors().front()->run(parts_.fast_cache.release_space());
    parts_.read_copies.drop_all();
    const Time looked_at = Time::clock::now();
    parts_.settler.settle_blocking();
    if (pool_.device_changer().finish_removal(place)) return;
    post::Round round{ContainerId{parts_.containers.last_id()}};
    const post::Evacuator::Pass pass = make_pass(place, damage, round, on_step);
    if (pass.unreadable_blocks > 0 && pass.busy == 0) {
      throw fail(
          EIO,
          fmt::format(
              "{} blocks that lie on it, or beside some that do, cannot be read; \"sladectl scrub\" lists "
              "what they affect, \"scrub --heal-from\" fetches them from a replica, and \"device remove "
              "--discard-lost\" gives them up",
              pass.unreadable_blocks));
    }
    if (pass.moved > 0) {
      moved_at = Time::clock::now();
    } else if (pass.without_room > 0) {
      throw fail(ENOSPC, "the other devices are full; free some space, or add or grow a device");
    } else if (!round.problems.empty()) {
      throw fail(EIO, round.problems.front());
    } else if (looked_at - moved_at > most_time_without_a_move) {
      throw fail(EIO,
                 "some of its space is in use by nothing that can be moved; stop sladed, and run \"sladectl "
                 "check --repair\"");
    } else {
      std::this_thread::sleep_for(wait_for_space_in_use);
    }
  }
}

void DeviceRemover::note_healed(ContainerId container) {
  for (const DeviceId place : IdRange<DeviceId>(pool_.devices().count())) {
    const DeviceState state = pool_.devices().state_of(place);
    if (state == DeviceState::online || state == DeviceState::removed) continue;
    post::Evacuator::Pass pass{place};
    post::Round round;
    crew_.borrow(round, [&](post::Worker& /*worker*/, post::Round& own) {
      evacuator_.move({&container, 1}, pass, own);
      return true;
    });
  }
}

void DeviceRemover::try_again(const OnProgress& on_progress) {
  for (const DeviceId place : IdRange<DeviceId>(pool_.devices().count())) {
    const DeviceState state = pool_.devices().state_of(place);
    if (state != DeviceState::missing &&
        (state != DeviceState::leaving || !obstacle(pool_.devices().at(place).path())))
      continue;
    try {
      remove(place, Damage::passed_over, on_progress);
    } catch (const Error& error) {
      if (error.code() != EIO && !error.is(Cause::no_space)) throw;
    }
  }
}

std::optional<std::string> DeviceRemover::obstacle(const std::string& path) const {
  const Lock lock(mutex_);
  const auto found = failures_.find(path);
  return found == failures_.end() ? std::nullopt : std::optional(found->second.cause);
}

}  // namespace slade
