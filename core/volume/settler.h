#pragma once

#include "core/commit/committer.h"
#include "core/volume/catalog.h"

namespace slade {

// Ends volumes' open containers, so that commits can free their dead space and background work can take them.
// Thread-safe.
class Settler {
 public:
  Settler(const Catalog& catalog, Committer& committer, std::span<const std::unique_ptr<Reactor>> reactors,
          const Clock& clock)
      : catalog_(catalog), committer_(committer), reactors_(reactors), clock_(clock) {}

  // Seals those whose time has come. Does not wait.
  void seal_due_containers();
  // Seals every container, commits, and frees all that is dead.
  Task<> settle();
  void settle_blocking() { reactors_.front()->run(settle()); }

 private:
  const Catalog& catalog_;
  Committer& committer_;
  const std::span<const std::unique_ptr<Reactor>> reactors_;
  const Clock& clock_;
};

}  // namespace slade
