#pragma once

#include <chrono>
#include <cstddef>

namespace slade::nbd {

struct Limits {
  std::size_t connections = 1024;
  // Beyond those, for clients that are expected, and for connections that have been dropped and not yet
  // ended.
  static constexpr std::size_t extra_connections = 4;
  std::chrono::milliseconds handshake_time = std::chrono::seconds(10);
  const char* origin_of_limit = "nbd.max_connections";
};

}  // namespace slade::nbd
