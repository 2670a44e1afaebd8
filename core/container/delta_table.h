#pragma once

#include <span>
#include <vector>

#include "core/format/deltas.h"

namespace slade {

// The bases of a container's deltas, in little memory. Not thread-safe.
class DeltaTable {
 public:
  DeltaTable() = default;
  // They are ascending.
  explicit DeltaTable(std::span<const format::Delta> deltas);

  [[nodiscard]] std::size_t size() const { return entries_.size(); }
  [[nodiscard]] std::size_t heap_bytes() const;
  // None unless the slot is a delta.
  [[nodiscard]] format::Bases bases_of(Slot slot) const;
  [[nodiscard]] std::vector<format::Delta> all() const;

  template <class Holds>
  [[nodiscard]] std::uint32_t count_if(Holds holds) const {
    return static_cast<std::uint32_t>(
        std::ranges::count_if(entries_, [&](Entry entry) { return holds(Slot{entry.slot}); }));
  }
  // Removes the deltas for whose slots `holds` is true, and gives them.
  template <class Holds>
  std::vector<format::Delta> take_if(Holds holds) {
    std::vector<format::Delta> taken;
    std::vector<format::Delta> kept;
    for (const format::Delta& delta : all()) (holds(delta.slot) ? taken : kept).push_back(delta);
    if (!taken.empty()) *this = DeltaTable(kept);
    return taken;
  }

 private:
  struct Entry {
    std::uint16_t slot = 0;
    std::uint16_t end = 0;  // of its bases, which start where those of the entry before it end
  };

  [[nodiscard]] format::Bases bases_at(std::size_t index) const;

  std::vector<Entry> entries_;
  std::vector<BlockId> bases_;
};

}  // namespace slade
