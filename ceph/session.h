#pragma once

#include <atomic>
#include <list>

#include "ceph/room.h"
#include "core/base/mutex.h"
#include "core/io/task.h"

namespace slade::ceph {

// Requests to the cluster, and what their outcomes say of it: that it is full or silent, or that the pool is
// lost to this client, for good. Thread-safe. Failures throw an Error. A missing object reads as empty, and
// can be zeroed or removed.
class Session {
 public:
  // What a write does in a full cluster. One that has been promised to a guest goes past the full mark, by a
  // bounded amount, and then waits.
  enum class IfFull { fail, insist };

  explicit Session(const Location& location)
      : location_(location), room_(location), cluster_(Cluster::connect(location)) {}

  [[nodiscard]] const Location& location() const { return location_; }
  [[nodiscard]] Cluster& cluster() const { return *cluster_; }

  // These give the bytes read. The first is for reactors, and the second blocks.
  Task<std::size_t> perform(Request request);
  std::size_t perform_blocking(Request request, IfFull if_full = IfFull::fail);

  // Every later change fails, with EROFS. Call it before any other thread comes.
  void forbid_changes() { is_read_only_ = true; }
  // From now on the pool is lost if this object is gone, or no longer starts with `contents`. A change waits
  // unless that was checked a moment ago, since a blocklist can be emptied. Call it once.
  void depend_on(std::string object, std::string contents);
  // Throws unless the pool was still this client's at some time during the call. Blocks.
  void confirm_ownership();
  // Keeps the rest up to date while there are no requests. Call it several times a second. It does not wait.
  void probe();

  [[nodiscard]] const Room& room() const { return room_; }
  void require_ownership() const;
  [[nodiscard]] std::optional<std::string> delay() const;
  // `report` is called once if the pool is lost, before any further request fails for it.
  void on_loss(std::function<void(const std::string&)> report);

 private:
  class Awaited;
  // Since the boot. Unlike the steady clock, it counts the time for which the host was suspended.
  using Uptime = std::chrono::nanoseconds;
  struct Sent {
    std::chrono::steady_clock::time_point at;
    bool waits_for_room = false;
  };
  struct Witness {
    std::string object;
    std::string contents;
  };

  void submit(const Request& request, Cluster::Done done);
  void send(const Request& request, Cluster::Done done);
  void ask_witness(Cluster::Done done);
  void probe_room();
  void lose(std::string reason) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  bool admit(Request& request, IfFull if_full);
  [[nodiscard]] bool has_stalled_write() const;
  [[nodiscard]] bool was_confirmed_within(Uptime time) const;
  [[nodiscard]] std::size_t conclude(const Request& request, int result) const;

  const Location location_;
  mutable Mutex mutex_;
  std::list<Sent> under_way_ ABSL_GUARDED_BY(mutex_);  // oldest first
  std::function<void(const std::string&)> report_loss_ ABSL_GUARDED_BY(mutex_);
  Room room_;
  bool is_read_only_ = false;
  // Each of these two is set once, before its flag.
  std::string loss_;
  std::atomic<bool> is_lost_ = false;
  Witness witness_;
  std::atomic<bool> has_witness_ = false;
  std::atomic<Uptime> confirmed_at_ = Uptime::min();
  std::atomic<bool> is_probing_witness_ = false;
  std::atomic<bool> is_probing_room_ = false;
  // Last, so that its threads have ended before the rest goes.
  const std::unique_ptr<Cluster> cluster_;
};

}  // namespace slade::ceph
