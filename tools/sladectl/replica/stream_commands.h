#pragma once

#include "tools/sladectl/pool_commands.h"

namespace slade::ctl {

struct SendOptions {
  std::optional<std::string> since;
  std::string format = "slade";
  std::uint64_t bytes_per_second = 0;
};

// `location` is a file, a pipe or "-".
void send_snapshot(const PoolCommands& commands, const std::string& name, const std::string& location,
                   const SendOptions& options);
// With "@SNAP" in the name, the snapshot is called so, whatever the stream says.
void receive_snapshot(const PoolCommands& commands, const std::string& name, const std::string& location,
                      const std::optional<std::string>& domain);

}  // namespace slade::ctl
