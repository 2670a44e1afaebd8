#pragma once

#include "tools/sladectl/pool_commands.h"
#include "tools/sladectl/replica/peer.h"

namespace slade::ctl {

// `name` is a snapshot, or a volume of which one is to be taken.
void replicate(const PoolCommands& commands, const std::string& name, const PeerOptions& options);

}  // namespace slade::ctl
