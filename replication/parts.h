#pragma once

#include <functional>

#include "core/volume/catalog.h"

namespace slade::replication {

// Called now and then during long work, which it may end by throwing.
using OnStep = std::function<void()>;

// What the two ends of a replication use of their pools.
struct Parts {
  Catalog& catalog;
  const Metadata& metadata;
  ContainerTable& containers;
  const DamageList& damage;
  BlockReader& reader;
  Healer& healer;
  Journal& journal;
  const FailureState& failure;
  const Clock& clock;
  GuestLoad& load;
  Reactor& reactor;  // for I/O that is no volume's
  std::string pool_id;
  // The index names only blocks that have been merged. This merges the rest, unless they are more than that.
  std::function<void(std::uint64_t most_blocks, const OnStep& on_step)> merge_backlog;
};

// Each transfer's own lists of fingerprints take this much.
inline constexpr std::uint64_t list_memory_bytes = mib;

}  // namespace slade::replication
