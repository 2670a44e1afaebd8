#pragma once

#include <absl/container/flat_hash_map.h>

#include <cstdlib>
#include <memory>
#include <optional>

#include "core/dedup/segments/base_store.h"

namespace slade {

// The blocks that one container's search is considering as bases: its own, and the last that were read from
// the store. Not thread-safe.
class BaseCache {
 public:
  static constexpr std::size_t capacity = 384;
  // No more than this are loaded at once.
  static constexpr std::size_t most_loaded = capacity / 2;

  class Block {
   public:
    Block() = default;
    explicit Block(std::span<const std::byte> contents) : contents_(contents) {}

    // Empty if it cannot be a base.
    [[nodiscard]] std::span<const std::byte> contents() const { return contents_; }
    const std::vector<std::uint32_t>& features();

   private:
    std::span<const std::byte> contents_;
    std::optional<std::vector<std::uint32_t>> features_;
  };

  BaseCache();

  // Forgets all. The store is never asked for a block of `own`.
  void begin(ContainerId own);
  // The contents must last until the next begin().
  void add_own(BlockId id, std::span<const std::byte> contents) { blocks_[id.packed()] = Block(contents); }
  [[nodiscard]] bool needs_loading(BlockId id) const {
    return id.container() != own_ && !blocks_.contains(id.packed());
  }
  void load(std::vector<BlockId> ids, BaseStore& store);
  // Null unless it is at hand, and can be a base. It is valid until the next change.
  Block* find(BlockId id);

 private:
  std::unique_ptr<std::byte, void (*)(void*)> memory_;
  std::vector<BlockId> ring_{capacity};
  std::size_t next_ = 0;
  ContainerId own_{};
  absl::flat_hash_map<std::uint64_t, Block> blocks_;
};

}  // namespace slade
