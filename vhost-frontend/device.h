#pragma once

#include <deque>
#include <string>

#include "vhost-frontend/export.h"
#include "vhost-frontend/virtqueue.h"

namespace slade::vhost {

// One guest's block device, as its front end has set it up.
struct Device {
  Export& opened;
  // For the log: what is wrong with this guest. Any thread may call it.
  const std::function<void(std::string_view)> complain;
  // Ends the connection, soon. Any thread may call it.
  const std::function<void()> hang_up;

  std::uint64_t features = 0;
  GuestMemory memory{};
  std::unique_ptr<InflightMemory> inflight{};
  std::deque<QueueSetup> queues{};

  [[nodiscard]] bool has(Feature feature) const { return (features & mask_of({feature})) != 0; }
  [[nodiscard]] bool has_shrunk() const {
    return memory.has_shrunk() || (inflight && inflight->has_shrunk());
  }
};

}  // namespace slade::vhost
