#pragma once

#include <mutex>

#include "core/pool/pool.h"
#include "post-process/crew.h"
#include "post-process/evacuator.h"

namespace slade {

// Empties the devices that are to leave, and lets them go. It goes on by itself, whatever the schedule, after
// a restart and after a caller has given up. Thread-safe.
class DeviceRemover {
 public:
  using Damage = post::Evacuator::Damage;
  using OnProgress = std::function<void(std::uint64_t done_bytes, std::uint64_t total_bytes)>;

  DeviceRemover(Pool& pool, post::Crew& crew, const post::Job::Parts& job_parts);
  ~DeviceRemover() { is_ending_ = true; }

  // Space in use that would be given up, and not moved.
  [[nodiscard]] std::uint64_t disposable_blocks() const;
  // Blocks until the device has gone. Throws what keeps it, or what `on_progress` does.
  void remove(DeviceId place, Damage damage, const OnProgress& on_progress);
  // It may be ready to move now. Doing so at once gives back the room that healing has taken.
  void note_healed(ContainerId container);
  // As remove(), for each device that damage may have kept. What still keeps one is no error.
  void try_again(const OnProgress& on_progress);

  // Why a device that is leaving has not got further.
  [[nodiscard]] std::optional<std::string> obstacle(const std::string& path) const;

 private:
  using Time = std::chrono::steady_clock::time_point;

  struct Failure {
    std::string cause;
    Time retries_at;
  };

  void tend();
  void empty(DeviceId place, Damage damage, const std::function<void()>& on_step);
  post::Evacuator::Pass make_pass(DeviceId place, Damage damage, post::Round& round,
                                  const std::function<void()>& on_step);

  Pool& pool_;
  const Pool::BackgroundParts parts_;
  post::Crew& crew_;
  post::Evacuator evacuator_;

  std::timed_mutex turn_;
  std::atomic<unsigned> callers_ = 0;  // to whom its own thread gives way
  std::atomic<bool> is_ending_ = false;
  mutable Mutex mutex_;
  std::map<std::string, Failure> failures_ ABSL_GUARDED_BY(mutex_);  // by path
  std::optional<Periodic> tending_;
};

}  // namespace slade
