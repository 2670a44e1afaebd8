#pragma once

#include "tools/sladectl/replica/peer.h"

namespace slade::ctl {

// Throws unless the peer gives out blocks.
void require_donor(Peer& peer);

// Heals the pool's blocks that are marked as damaged, as far as the peer has them. Gives their number.
std::uint64_t heal_from(const std::filesystem::path& pool, Peer& peer);

}  // namespace slade::ctl
