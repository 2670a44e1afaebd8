#pragma once

#include <chrono>
#include <cstddef>

namespace slade::nbd {

struct Limits {
  std::size_t connections = 1024;
  std::chrono::milliseconds handshake_time = std::chrono::seconds(10);
};

}  // namespace slade::nbd
