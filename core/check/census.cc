#include "core/check/census.h"

#include "core/format/amendments.h"

namespace slade::check {

using format::Table;

std::vector<std::uint64_t> read_forwards(const Ledger& ledger, ContainerId id, std::uint32_t slots) {
  const auto decode = [slots](std::string_view record) {
    std::vector<std::uint64_t> targets(slots);
    format::apply_assignments(record, targets);
    return targets;
  };
  return ledger.read(format::key(Table::forwards, id), decode).value_or(std::vector<std::uint64_t>(slots));
}

Census::Census(Ledger& ledger) {
  // What a lost container record costs is reported by volume and offset, when the maps are walked.
  ledger.salvage(Table::container, [&](std::uint64_t number, std::optional<std::string_view> /*value*/) {
    const ContainerId id{number};
    std::optional<format::ContainerRecord> record =
        ledger.read(format::key(Table::container, id), format::decode_container);
    if (!record) return;
    highest_named_ = std::max(highest_named_, id);
    Entry& entry = containers_[id];
    entry.record = std::move(*record);
    entry.counts.resize(entry.record.slots);
    const std::vector<std::uint64_t> targets = read_forwards(ledger, id, entry.record.slots);
    for (const Slot slot : IdRange<Slot>(entry.record.slots)) {
      entry.forwards[raw(slot)] = targets[raw(slot)] != 0;
      entry.readable[raw(slot)] = targets[raw(slot)] == 0 && entry.record.has_place_for(slot);
    }
  });
  std::vector<std::pair<BlockId, BlockId>> links;  // the forwards that lead to others
  for (auto& [id, entry] : containers_) {
    if (entry.forwards.none()) continue;
    const std::vector<std::uint64_t> targets = read_forwards(ledger, id, entry.record.slots);
    for (const Slot slot : IdRange<Slot>(entry.record.slots)) {
      if (!entry.forwards[raw(slot)]) continue;
      const BlockId target(targets[raw(slot)]);
      count_reference(target);
      entry.readable[raw(slot)] = keeps_bytes_of(target);
      if (!entry.readable[raw(slot)]) links.emplace_back(BlockId(id, slot), target);
    }
  }
  const auto settle = [this](const std::pair<BlockId, BlockId>& link) {
    if (!is_readable(link.second)) return false;
    containers_.at(link.first.container()).readable[raw(link.first.slot())] = true;
    return true;
  };
  while (std::erase_if(links, settle) > 0) continue;
}

void Census::count_reference(BlockId id) {
  highest_named_ = std::max(highest_named_, id.container());
  const auto found = containers_.find(id.container());
  if (found == containers_.end() || raw(id.slot()) >= found->second.record.slots) return;
  std::uint16_t& count = found->second.counts[raw(id.slot())];
  if (count < UINT16_MAX) {
    ++count;
  } else {
    ++excess_counts_[id.packed()];
  }
}

std::uint64_t Census::count_of(BlockId id) const {
  const std::uint64_t count = containers_.at(id.container()).counts[raw(id.slot())];
  const auto excess = count == UINT16_MAX ? excess_counts_.find(id.packed()) : excess_counts_.end();
  return count + (excess == excess_counts_.end() ? 0 : excess->second);
}

bool Census::is_readable(BlockId id) const {
  const auto found = containers_.find(id.container());
  return found != containers_.end() && found->second.readable[raw(id.slot())];
}

bool Census::keeps_bytes_of(BlockId id) const {
  return is_readable(id) && !containers_.at(id.container()).forwards[raw(id.slot())];
}

}  // namespace slade::check
