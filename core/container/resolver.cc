#include "core/container/resolver.h"

namespace slade {

ContainerPtr* Resolver::follow(BlockId& id, std::size_t& hops) {
  for (; hops < (gives_ == Gives::container ? 2 : 1); ++hops) {
    ContainerPtr& container = met_[hops];
    if (!container || container->id() != id.container()) return &container;
    const BlockId target = container->forward_of(id.slot());
    if (target.is_hole()) break;
    id = target;
  }
  return nullptr;
}

Task<> Resolver::fetch_and_follow(BlockId& id, std::size_t& hops) {
  while (ContainerPtr* const needed = follow(id, hops)) *needed = co_await table_.fetch(id.container());
}

Resolver::Resolved Resolver::resolve_blocking(BlockId id) {
  std::size_t hops = 0;
  while (ContainerPtr* const needed = follow(id, hops)) *needed = table_.load(id.container());
  return {id, met_[hops]};
}

}  // namespace slade
