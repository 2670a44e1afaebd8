#include "replication/remedy.h"

#include <algorithm>
#include <cstring>

namespace slade::replication {
namespace {

std::optional<ContainerId> next_in(const Metadata& metadata, format::Table queue, ContainerId after) {
  std::optional<ContainerId> found;
  metadata.scan(queue, raw(after) + 1, [&](std::uint64_t id, std::string_view /*value*/) {
    found = ContainerId{id};
    return false;
  });
  return found;
}

}  // namespace

std::optional<DamagedBlocks> find_damaged(const Parts& parts, ContainerId after, Turn turn) {
  const std::optional<ContainerId> id = next_in(parts.metadata, format::Table::damaged, after);
  if (!id) return std::nullopt;
  DamagedBlocks found{*id};
  try {
    const ContainerPtr container = parts.containers.load(*id);
    const format::ContainerRecord record = container->record();
    const std::vector<Fingerprint> list = parts.containers.fingerprints(*id);
    std::vector<BlockId> marked;
    for (const Slot slot : record.damaged) {
      if (raw(slot) < list.size() && (turn == Turn::all_blocks || container->bases_of(slot).empty()))
        marked.emplace_back(*id, slot);
    }
    const std::optional<std::string> domain = parts.catalog.name_of(record.domain);
    if (!domain || marked.empty()) return found;
    found.domain = *domain;
    const Buffer scratch = Buffer::from_heap(marked.size());
    const ReadFaults faults = parts.reader.read_blocking(parts.reactor, marked, scratch.bytes());
    for (const ReadFaults::Damage& damage : faults.damaged)
      found.fingerprints.push_back(list[raw(marked[damage.index].slot())]);
    if (faults.damaged.size() < marked.size()) parts.journal.commit_blocking();
  } catch (const Error& error) {
    // Scrub names it, and the other containers can still be healed.
    if (!error.is(Cause::damage)) throw;
  }
  return found;
}

std::size_t heal(const Parts& parts, ContainerId container, const Buffer& blocks) {
  std::vector<const std::byte*> contents(blocks.bytes().size() / block_bytes);
  for (std::size_t i = 0; i < contents.size(); ++i) contents[i] = blocks.block(i).data();
  std::vector<Fingerprint> given(contents.size());
  make_hasher()->hash(contents, given);

  const std::vector<Fingerprint> list = parts.containers.fingerprints(container);
  const format::ContainerRecord record = parts.containers.load(container)->record();
  const Buffer patches = Buffer::from_heap(record.damaged.size());
  std::vector<BlockId> ids;
  for (const Slot slot : record.damaged) {
    const auto match = raw(slot) < list.size() ? std::ranges::find(given, list[raw(slot)]) : given.end();
    if (match == given.end()) continue;
    std::memcpy(patches.block(ids.size()).data(), contents[static_cast<std::size_t>(match - given.begin())],
                block_bytes);
    ids.emplace_back(container, slot);
  }
  if (ids.empty()) return 0;
  parts.reactor.run(parts.healer.heal(ids, patches.bytes().first(ids.size() * block_bytes)));
  parts.journal.commit_blocking();
  return ids.size();
}

bool Donor::look_in_index(DomainId domain, Found& found) {
  bool has_all = true;
  for (auto& [fingerprint, hold] : found) {
    if (!hold) hold = index_.find(domain, fingerprint);
    has_all = has_all && hold;
  }
  return has_all;
}

// For what a pool that is read-only or full cannot merge.
void Donor::look_in_backlog(DomainId domain, Found& found, const OnStep& on_step) const {
  for (auto id = next_in(parts_.metadata, format::Table::pending, {}); id;
       id = next_in(parts_.metadata, format::Table::pending, *id)) {
    const std::vector<Fingerprint> list = parts_.containers.fingerprints(*id);
    for (const Slot slot : IdRange<Slot>(list.size())) {
      const auto wanted = found.find(list[raw(slot)]);
      if (wanted != found.end() && !wanted->second)
        wanted->second = Hold::attempt(parts_.containers.load(*id), slot, domain);
    }
    on_step();
  }
}

Buffer Donor::fetch(const std::string& domain, std::span<const Fingerprint> wanted, const OnStep& on_step) {
  const std::optional<DomainId> own = parts_.catalog.look_up_domain(domain);
  if (!own) return {};
  Found found;
  for (const Fingerprint& each : wanted) found[each];
  found.erase(Fingerprint{});
  if (!look_in_index(*own, found) && !std::exchange(has_merged_, true) && !parts_.failure.has_failed())
    parts_.merge_backlog(UINT64_MAX, on_step);
  if (!look_in_index(*own, found)) look_in_backlog(*own, found, on_step);

  std::vector<BlockId> ids;
  for (const auto& [fingerprint, hold] : found) {
    if (hold) ids.push_back(hold.id());
  }
  const Buffer blocks = Buffer::from_heap(ids.size());
  const ReadFaults faults = parts_.reader.read_blocking(parts_.reactor, ids, blocks.bytes());
  std::size_t count = 0;
  for (std::size_t i = 0; i < ids.size(); ++i) {
    if (!faults.has(i)) std::memmove(blocks.block(count++).data(), blocks.block(i).data(), block_bytes);
  }
  return blocks.part(0, count);
}

}  // namespace slade::replication
