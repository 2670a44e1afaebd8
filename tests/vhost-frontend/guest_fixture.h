#pragma once

#include <gtest/gtest.h>

#include "tests/support/client.h"
#include "tests/support/daemon.h"
#include "tests/support/vhost_client.h"

namespace slade::test {

using CallType = VhostClient::Type;

inline std::string start_vhost(const Daemon& daemon, const std::string& name) {
  const std::string line = daemon.ctl({"vhost", "start", name});
  return line.substr(0, line.find('\n'));
}

// Creates a volume, and gives its socket.
inline std::string vhost_volume(const Daemon& daemon, const std::string& name,
                                const std::string& size = "1G") {
  daemon.volume(name, size);
  return start_vhost(daemon, name);
}

// Offers a write from a place of the slot's own. It does not kick.
inline void submit_write(VhostClient& guest, std::uint16_t slot, std::uint64_t offset,
                         const std::string& data, std::size_t queue = 0) {
  const std::uint64_t address = guest.data_area() + (queue * 64 + slot) * 64 * kib;
  data.copy(&guest.memory()[address], data.size());
  guest.submit(slot, {CallType::write, offset / 512, address, static_cast<std::uint32_t>(data.size())},
               queue);
}

}  // namespace slade::test
