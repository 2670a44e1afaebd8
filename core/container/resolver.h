#pragma once

#include <array>

#include "core/container/container_table.h"

namespace slade {

// Follows forwards. It keeps the containers that it has last met, so it suits a run of blocks. Not
// thread-safe.
//
// A merge can turn a slot into a forward just after it was resolved. Resolving the same id again then gives
// the final answer, since forwards never chain and never turn back.
class Resolver {
 public:
  struct Resolved {
    BlockId id;  // of the slot that has the bytes, if any has
    // It is valid until the next call. Null if damaged metadata leads from one forward to another.
    const ContainerPtr& container;
  };

  explicit Resolver(ContainerTable& table) : table_(table) {}

  // Both throw if metadata cannot be read. The first is for reactors.
  Task<Resolved> resolve(BlockId id);
  Resolved resolve_blocking(BlockId id);

 private:
  // Goes as far as the containers at hand allow. If it needs another, it gives where to put that of `id`.
  ContainerPtr* follow(BlockId& id, std::size_t& hops);

  ContainerTable& table_;
  // That of the id, that of its forward's target, and none.
  std::array<ContainerPtr, 3> met_;
};

}  // namespace slade
