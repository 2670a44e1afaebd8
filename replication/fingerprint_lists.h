#pragma once

#include <deque>

#include "core/container/resolver.h"

namespace slade::replication {

// Gives the fingerprints of stored blocks without reading them. Blocks. Not thread-safe.
class FingerprintLists {
 public:
  explicit FingerprintLists(ContainerTable& containers) : containers_(containers), resolver_(containers) {}

  // Nothing for a hole, for a block that is not committed, and if background work or damage has just taken
  // the list away.
  std::optional<Fingerprint> find(BlockId id);

 private:
  std::optional<Fingerprint> find_in_own_list(BlockId id);

  ContainerTable& containers_;
  Resolver resolver_;
  std::deque<std::pair<ContainerId, std::vector<Fingerprint>>> lists_;  // the newest first
};

}  // namespace slade::replication
