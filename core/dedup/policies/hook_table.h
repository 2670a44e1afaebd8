#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <span>

#include "core/base/units.h"

namespace slade {

// Remembers roughly where each hook was stored, in 8 bytes: part of its digest, its container, and the
// eighth of the container. A wrong answer costs only a useless prefetch. It is set-associative, and each
// set is in order of use.
class HookTable {
 public:
  explicit HookTable(std::size_t budget_bytes);

  // The first block of that eighth.
  std::optional<BlockId> find(std::uint64_t digest);
  // A hook that is known keeps its place, since the first copy of some data has the most neighbours.
  void add(std::uint64_t digest, BlockId id, bool may_evict);
  // For hooks that are offered from newest to oldest: it takes only free room, and the older place wins.
  void restore(std::uint64_t digest, BlockId id);
  void erase(std::uint64_t digest);

  [[nodiscard]] std::size_t capacity() const { return sets_ * ways; }
  [[nodiscard]] std::size_t memory_bytes() const { return capacity() * sizeof(std::uint64_t); }

 private:
  static constexpr std::size_t ways = 8;

  [[nodiscard]] std::span<std::uint64_t> set_of(std::uint64_t digest) const;

  std::size_t sets_;
  // From calloc, whose pages take no memory until they are used. Zero is an empty way.
  std::unique_ptr<std::uint64_t, void (*)(void*)> entries_;
};

}  // namespace slade
