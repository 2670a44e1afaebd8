#pragma once

#include <absl/container/flat_hash_set.h>

#include <memory>
#include <span>
#include <vector>

#include "core/container/resolver.h"
#include "core/volume/volume.h"

namespace slade {

// Makes map cells that name forwards name their targets instead, so that the forwards can go. A pool has one.
// It blocks, and is not thread-safe.
//
// A shared leaf is changed in place, and so stays shared. Each map that uses it may have a copy in memory, on
// any reactor, which is brought up to date after the commit. Until then it may be read or copied with the old
// ids, which are therefore held until a second commit has counted whatever was copied.
class Repointer {
 public:
  struct Parts {
    ContainerTable& containers;
    Journal& journal;
    const FailureState& failure;
    std::span<const std::unique_ptr<ReactorContext>> contexts;
    const MemoryBudget& memory;
  };

  explicit Repointer(Parts parts) : parts_(parts) {}

  // `named` is what the cell had when it was last seen. Nothing happens unless it still has that, and it is a
  // forward. It commits when it has enough.
  void add(const std::shared_ptr<Volume>& volume, BlockNumber block, BlockId named);
  // If the map of one volume cannot be read, it does the rest and then throws.
  void commit();

 private:
  struct Cells {
    std::shared_ptr<Volume> volume;
    std::vector<Volume::Repointing> list;
  };

  const Parts parts_;
  // After a failure of the pool they stay, since nothing else keeps the old ids alive.
  std::vector<Cells> batch_;
  std::size_t cell_count_ = 0;
  absl::flat_hash_set<ContainerId> held_;
};

}  // namespace slade
