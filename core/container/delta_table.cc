#include "core/container/delta_table.h"

#include <algorithm>

namespace slade {

DeltaTable::DeltaTable(std::span<const format::Delta> deltas) {
  entries_.reserve(deltas.size());
  for (const auto& [slot, bases] : deltas) {
    bases_.insert(bases_.end(), bases.begin(), bases.end());
    entries_.push_back({static_cast<std::uint16_t>(slot), static_cast<std::uint16_t>(bases_.size())});
  }
  bases_.shrink_to_fit();
}

std::size_t DeltaTable::heap_bytes() const {
  return entries_.capacity() * sizeof(Entry) + bases_.capacity() * sizeof(BlockId);
}

format::Bases DeltaTable::bases_at(std::size_t index) const {
  format::Bases bases;
  for (std::size_t at = index == 0 ? 0 : entries_[index - 1].end; at < entries_[index].end; ++at)
    bases.add(bases_[at]);
  return bases;
}

format::Bases DeltaTable::bases_of(Slot slot) const {
  const auto found = std::ranges::lower_bound(entries_, raw(slot), {}, &Entry::slot);
  if (found == entries_.end() || found->slot != raw(slot)) return {};
  return bases_at(static_cast<std::size_t>(found - entries_.begin()));
}

std::vector<format::Delta> DeltaTable::all() const {
  std::vector<format::Delta> deltas(entries_.size());
  for (std::size_t i = 0; i < deltas.size(); ++i) deltas[i] = {Slot{entries_[i].slot}, bases_at(i)};
  return deltas;
}

}  // namespace slade
