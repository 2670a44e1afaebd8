#include "core/check/census.h"

#include <algorithm>

#include "core/container/locators.h"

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

namespace {

// Locators repeat the list, but keep the deltas that have died.
std::vector<format::Delta> find_deltas_in_locators(const Ledger& ledger, ContainerId id,
                                                   const format::ContainerRecord& record) {
  const auto counts = ledger.read(format::key(Table::counts, id), format::decode_additions);
  const std::vector<std::uint64_t> forwards = read_forwards(ledger, id, record.slots);
  const auto is_alive = [&](Slot slot) {
    return raw(slot) < record.slots && forwards[raw(slot)] == 0 &&
           (!counts || std::ranges::binary_search(*counts, raw(slot), {}, &format::Cell::index));
  };
  std::vector<format::Delta> deltas;
  for (const LocatorRecord& name : make_locators(id, record)) {
    const format::Locator locator = ledger.read(name.key, format::decode_locator).value_or(format::Locator());
    for (const format::Delta& delta : locator.deltas) {
      if (is_alive(delta.slot) && (deltas.empty() || delta.slot > deltas.back().slot))
        deltas.push_back(delta);
    }
  }
  return deltas;
}

}  // namespace

std::vector<format::Delta> read_deltas(const Ledger& ledger, ContainerId id,
                                       const format::ContainerRecord& record) {
  if (record.delta_frames.none()) return {};
  const auto list = ledger.read(format::key(Table::deltas, id), format::decode_deltas);
  std::vector<format::Delta> deltas = list ? *list : find_deltas_in_locators(ledger, id, record);
  std::erase_if(deltas, [&](const format::Delta& delta) { return !record.delta_frames[raw(delta.slot)]; });
  return deltas;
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
  count_deltas(ledger);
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

bool Census::can_be_base(BlockId id) const {
  if (!keeps_bytes_of(id)) return false;
  const format::ContainerRecord& record = containers_.at(id.container()).record;
  return !record.delta_frames[raw(id.slot())] || record.patches.contains(id.slot());
}

void Census::count_deltas(const Ledger& ledger) {
  for (auto& [id, entry] : containers_) {
    std::bitset<container_slots> lost = entry.record.delta_frames;
    for (const auto& [slot, bases] : read_deltas(ledger, id, entry.record)) {
      for (const BlockId base : bases) count_reference(base, format::Reference::delta);
      lost[raw(slot)] = !std::ranges::all_of(bases, [this](BlockId base) { return can_be_base(base); });
    }
    for (const auto& [slot, place] : entry.record.patches) lost[raw(slot)] = false;
    entry.readable &= ~lost;
  }
}

void Census::count_reference(BlockId id, format::Reference kind) {
  highest_named_ = std::max(highest_named_, id.container());
  const auto found = containers_.find(id.container());
  if (found == containers_.end() || raw(id.slot()) >= found->second.record.slots) return;
  std::vector<std::uint16_t>& counts = found->second.counts;
  if (kind == format::Reference::delta) counts.resize(format::count_cells);
  std::uint16_t& count = counts[format::addition(id.slot(), 0, kind).index];
  if (count < UINT16_MAX) {
    ++count;
  } else {
    ++excess_counts_[{id.packed(), kind}];
  }
}

std::uint64_t Census::count_of(BlockId id, format::Reference kind) const {
  const std::vector<std::uint16_t>& counts = containers_.at(id.container()).counts;
  const std::uint32_t cell = format::addition(id.slot(), 0, kind).index;
  const std::uint64_t count = cell < counts.size() ? counts[cell] : 0;
  const auto excess =
      count == UINT16_MAX ? excess_counts_.find(std::pair(id.packed(), kind)) : excess_counts_.end();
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
