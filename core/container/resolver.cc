#include "core/container/resolver.h"

#include <algorithm>

namespace slade {

namespace {

// A chain grows by one each time that its block is relocated, until the map rewriter resolves it.
constexpr std::size_t most_hops = 4096;

}  // namespace

ContainerPtr& Resolver::met_after(std::size_t hops) {
  return hops == most_hops ? met_.back() : met_[std::min(hops, met_.size() - 2)];
}

ContainerPtr* Resolver::follow(BlockId& id, std::size_t& hops) {
  for (; hops < most_hops; ++hops) {
    ContainerPtr& container = met_after(hops);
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
  return {id, met_after(hops)};
}

}  // namespace slade
