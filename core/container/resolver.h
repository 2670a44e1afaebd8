#pragma once

#include <array>

#include "core/container/container_table.h"

namespace slade {

// Follows forwards. It keeps the containers that it has last met, so it suits a run of blocks. Not
// thread-safe.
//
// A slot can turn into a forward just after it was resolved, and resolving the same id again then leads
// further. Forwards never turn back, and each leads to a slot that had bytes when it was made, so every chain
// ends.
class Resolver {
 public:
  struct Resolved {
    BlockId id;  // of the slot that has the bytes, if any has
    // It is valid until the next call. Null if damaged metadata leads round in a ring.
    const ContainerPtr& container;
  };

  // To be awaited at once. It makes no coroutine while the containers are at hand, as they are for most
  // blocks.
  class [[nodiscard]] Resolving {
   public:
    Resolving(Resolver& resolver, BlockId id) : resolver_(resolver), id_(id) {}

    [[nodiscard]] bool await_ready() { return resolver_.follow(id_, hops_) == nullptr; }
    bool await_suspend(std::coroutine_handle<> caller) {
      return fetching_.emplace(resolver_.fetch_and_follow(id_, hops_)).await_suspend(caller);
    }
    Resolved await_resume() {
      if (fetching_) fetching_->await_resume();
      return {id_, resolver_.met_after(hops_)};
    }

   private:
    Resolver& resolver_;
    BlockId id_;
    std::size_t hops_ = 0;
    std::optional<Task<>> fetching_;
  };

  explicit Resolver(ContainerTable& table) : table_(table) {}

  // Both throw if metadata cannot be read. The first is for reactors.
  Resolving resolve(BlockId id) { return {*this, id}; }
  Resolved resolve_blocking(BlockId id);

 private:
  // Goes as far as the containers at hand allow. If it needs another, it gives where to put that of `id`.
  ContainerPtr* follow(BlockId& id, std::size_t& hops);
  Task<> fetch_and_follow(BlockId& id, std::size_t& hops);

  ContainerPtr& met_after(std::size_t hops);

  ContainerTable& table_;
  // That of the id, that of its forward's target, the last of any further ones, and none.
  std::array<ContainerPtr, 4> met_;
};

}  // namespace slade
