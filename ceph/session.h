#pragma once

#include <atomic>
#include <list>
#include <mutex>

#include "ceph/cluster.h"
#include "core/io/task.h"
#include "core/units.h"

namespace slade::ceph {

// Requests to the cluster, and what their outcomes say of it: that it is full, silent, or has fenced this
// client. Thread-safe. Failures throw an Error. A missing object reads as empty, and can be zeroed or
// removed.
class Session {
 public:
  // What a write does in a full cluster. One that has been promised to a guest goes past the full mark, by a
  // bounded amount, and then waits.
  enum class IfFull { fail, insist };

  explicit Session(const Location& location) : location_(location), cluster_(Cluster::connect(location)) {}

  [[nodiscard]] const Location& location() const { return location_; }
  [[nodiscard]] Cluster& cluster() const { return *cluster_; }

  // These give the bytes read. The first is for reactors, and the second blocks.
  Task<std::size_t> perform(Request request);
  std::size_t perform_blocking(Request request, IfFull if_full = IfFull::fail);
  // Keeps the rest up to date while there are no requests. Call it now and then. It does not wait.
  void probe();

  [[nodiscard]] bool is_full() const { return is_full_; }
  void require_ownership() const;
  [[nodiscard]] std::optional<std::string> delay() const;
  // `report` is called once if this client is fenced, before any request fails for it.
  void on_fencing(std::function<void(const std::string&)> report);

 private:
  class Awaited;

  void submit(const Request& request, Cluster::Done done);
  void note_outcome(int result);
  bool may_force(const Request& request);
  [[nodiscard]] std::string fencing_message() const;
  [[nodiscard]] std::size_t conclude(const Request& request, int result) const;

  const Location location_;
  mutable std::mutex mutex_;
  std::list<std::chrono::steady_clock::time_point> under_way_;  // oldest first
  std::function<void(const std::string&)> report_fencing_;
  std::atomic<bool> is_full_ = false;
  std::atomic<std::uint64_t> forced_bytes_ = 0;  // since the cluster last had room
  std::atomic<bool> is_fenced_ = false;
  std::atomic<bool> is_probing_ = false;
  char probed_byte_ = 0;
  // Last, so that its threads have ended before the rest goes.
  const std::unique_ptr<Cluster> cluster_;
};

}  // namespace slade::ceph
