#pragma once

#include <chrono>
#include <filesystem>
#include <functional>

#include "daemon/settings.h"
#include "daemon/supervisor.h"

namespace slade {

// How the process is told what to do.
struct Orders {
  enum class Order { none, reload, stop };

  // Waits for one, for at most the given time.
  std::function<Order(std::chrono::microseconds)> wait;
  std::function<Settings()> read_settings;
};

// Opens the pool and serves it until it is told to stop; then commits and closes it. Throws if it cannot
// start, or if the last commit fails.
void serve_pool(const std::filesystem::path& directory, Settings settings, supervisor::Sockets sockets,
                const Orders& orders);

}  // namespace slade
