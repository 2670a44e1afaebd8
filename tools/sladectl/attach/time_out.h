#pragma once

#include <chrono>

#include "tools/sladectl/daemon_client.h"

// The kernel sends a request that a restart has lost again only when its time-out has passed. On a device
// with one connection, that is all the time-out does. With several, it also ends the connection of a request
// that is merely slow, so there it has to follow the volume's speed.
namespace slade::ctl {

inline constexpr std::chrono::seconds usual_time_out{15};
// For a device with several connections. It bounds the time that a full queue takes.
inline constexpr std::uint64_t most_request_kib = 128;

// Outlasts full queues at the limits in `volume`, which has them as "volume-info" does.
std::chrono::seconds time_out_for_limits(const Json& volume, std::size_t queues);

// Chooses the time-out of a device with several connections.
class TimeOutChooser {
 public:
  using Time = std::chrono::steady_clock::time_point;

  [[nodiscard]] std::chrono::seconds choose(std::chrono::seconds for_limits, Time now);
  // The kernel has ended a connection to a daemon that still runs.
  void note_expiry(Time now);

 private:
  std::chrono::seconds for_slowness_{0};
  Time changed_at_{};
};

}  // namespace slade::ctl
