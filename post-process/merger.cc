#include "post-process/merger.h"

#include <absl/container/flat_hash_map.h>

#include <algorithm>
#include <map>

#include "core/log.h"
#include "core/read/block_reader.h"
#include "core/store/upkeep.h"

namespace slade::post {
namespace {

constexpr std::size_t most_containers_per_batch = 64;
// A block in a batch costs about this much, in the batch and then in the commit.
constexpr std::size_t bytes_per_block = 512;
// The fingerprint lists of recent targets, which duplicates tend to share.
constexpr std::size_t most_cached_lists = 32;

// A slot is merged only while its container is pending, and only an indexed slot is a target. Since a
// batch commits both at once, forwards never chain.
class Batch {
 public:
  Batch(Store& store, Reactor& reactor) : store_(store), reactor_(reactor) {}

  void add(ContainerId id);
  void commit();
  [[nodiscard]] bool is_full() const {
    return index_.size() + merges_.size() >= store_.memory.journal / bytes_per_block / 4 ||
           containers_.size() >= store_.memory.containers_per_commit() / 2;
  }

 private:
  struct Merge {
    BlockId duplicate;
    Hold canonical;
  };

  const ContainerPtr& container(ContainerId id);
  const std::vector<Fingerprint>& fingerprints_of(ContainerId id);
  Hold hold_if_equal(BlockId candidate, const Fingerprint& fingerprint, DomainId domain);

  void heal_targets(std::span<const Merge> merges);

  Store& store_;
  Reactor& reactor_;
  Buffer buffer_;
  std::map<ContainerId, ContainerPtr> containers_;
  std::map<ContainerId, std::vector<Fingerprint>> lists_;
  absl::flat_hash_map<std::string, BlockId> index_;  // the entries that this batch adds
  std::vector<Merge> merges_;
  std::vector<Changes::Processed> processed_;
  // One for each source, which so keeps its fingerprints until it is known to be indexed.
  std::vector<Hold> sources_;
};

const ContainerPtr& Batch::container(ContainerId id) {
  ContainerPtr& known = containers_[id];
  if (!known) known = store_.containers.load(id);
  return known;
}

const std::vector<Fingerprint>& Batch::fingerprints_of(ContainerId id) {
  if (const auto known = lists_.find(id); known != lists_.end()) return known->second;
  if (lists_.size() >= most_cached_lists) lists_.clear();
  return lists_[id] = store_.containers.fingerprints(id);
}

Hold Batch::hold_if_equal(BlockId candidate, const Fingerprint& fingerprint, DomainId domain) {
  try {
    const ContainerPtr& target = container(candidate.container());
    Hold hold = Hold::attempt(target, candidate.slot(), domain);
    if (!hold || !target->keeps_bytes_of(candidate.slot())) return {};
    const std::vector<Fingerprint>& known = fingerprints_of(candidate.container());
    if (candidate.slot() >= known.size() || known[candidate.slot()] != fingerprint) return {};
    return hold;
  } catch (const Error& error) {
    if (error.code() != EBADMSG) throw;
    return {};
  }
}

// A good copy must never be given up for a bad one. If both are bad, merging loses nothing, and lets one
// write heal both.
void Batch::heal_targets(std::span<const Merge> merges) {
  if (merges.empty()) return;
  if (buffer_.bytes().empty()) buffer_ = Buffer::from_heap(container_slots);
  std::map<BlockId, std::vector<BlockId>> duplicates_of;
  for (const Merge& merge : merges) duplicates_of[merge.canonical.id()].push_back(merge.duplicate);
  std::vector<BlockId> targets;
  targets.reserve(duplicates_of.size());
  for (const auto& [target, duplicates] : duplicates_of) targets.push_back(target);

  const ReadFaults faults = read_blocks_blocking(store_, reactor_, targets, buffer_.bytes());
  for (const ReadFaults::Damage& damage : faults.damaged) {
    for (const BlockId duplicate : duplicates_of[damage.id]) {
      const ReadFaults own = read_blocks_blocking(store_, reactor_, {&duplicate, 1}, buffer_.block(0));
      if (own.damaged.empty() && own.freed.empty()) {
        reactor_.run(heal(store_, damage.id, buffer_.block(0)));
        break;
      }
      // A failed read may pass, unlike wrong bytes.
      if (!own.damaged.empty() && own.damaged.front().may_pass)
        throw Error(EIO, "{}", own.damaged.front().cause);
    }
  }
}

void Batch::add(ContainerId id) {
  const ContainerPtr source = container(id);
  const DomainId domain = source->record().domain;
  const std::vector<Fingerprint> fingerprints = store_.containers.fingerprints(id);
  if (fingerprints.size() < source->record().slots && !source->record().extents.empty()) {
    throw Error(EBADMSG, "its fingerprints are missing");
  }
  std::vector<Slot> slots;
  std::vector<std::string> keys;
  for (Slot slot = 0; slot < fingerprints.size(); ++slot) {
    if (!source->keeps_bytes_of(slot)) continue;
    if (slots.empty()) {
      Hold hold = Hold::attempt(source, slot, domain);
      if (!hold && !source->keeps_bytes_of(slot)) continue;
      sources_.push_back(std::move(hold));
    }
    slots.push_back(slot);
    keys.push_back(format::index_key(domain, fingerprints[slot]));
  }
  const std::vector<std::optional<std::string>> indexed = store_.metadata->get_many(keys);

  std::vector<Merge> merges;
  absl::flat_hash_map<std::string, BlockId> entries;
  for (std::size_t i = 0; i < slots.size(); ++i) {
    const BlockId block(id, slots[i]);
    BlockId candidate;
    if (const auto own = entries.find(keys[i]); own != entries.end()) {
      candidate = own->second;
    } else if (const auto added = index_.find(keys[i]); added != index_.end()) {
      candidate = added->second;
    } else if (indexed[i]) {
      candidate = format::decode_block_id(*indexed[i]);
    }
    Hold canonical;
    if (!candidate.is_hole() && candidate != block)
      canonical = hold_if_equal(candidate, fingerprints[slots[i]], domain);
    if (canonical) {
      merges.push_back({block, std::move(canonical)});
    } else {
      entries[keys[i]] = block;
    }
  }
  heal_targets(merges);

  // Nothing above has changed the batch, so a container that fails is simply left out.
  std::move(merges.begin(), merges.end(), std::back_inserter(merges_));
  for (const auto& [key, block] : entries) index_[key] = block;
  processed_.push_back({id, !entries.empty()});
}

void Batch::commit() {
  std::vector<Changes::IndexEntry> entries;
  entries.reserve(index_.size());
  for (const auto& [key, id] : index_) entries.push_back({key, id});
  std::sort(entries.begin(), entries.end(), [](const auto& a, const auto& b) { return a.key < b.key; });
  store_.journal.require_writable();
  {
    const Journal::Entry entry = store_.journal.begin();
    entry->index_entries = std::move(entries);
    entry->processed = std::move(processed_);
    for (Merge& merge : merges_) entry->merges.push_back({merge.duplicate, merge.canonical.hand_over()});
  }
  store_.journal.commit_blocking();
}

}  // namespace

std::optional<ContainerId> merge_batch(Store& store, Reactor& reactor, ContainerId from, ContainerId to) {
  std::vector<ContainerId> pending;
  store.metadata->scan(format::Table::pending, raw(from), [&](std::uint64_t id, std::string_view /*value*/) {
    if (id > raw(to)) return false;
    pending.push_back(ContainerId{id});
    return pending.size() < most_containers_per_batch;
  });
  if (pending.empty()) return std::nullopt;

  Batch batch(store, reactor);
  ContainerId last{};
  for (const ContainerId id : pending) {
    try {
      batch.add(id);
    } catch (const Error& error) {
      store.journal.require_writable();
      log::warning("container {} cannot be post-processed now: {}", raw(id), error.what());
    }
    last = id;
    if (batch.is_full()) break;
  }
  batch.commit();
  return ContainerId{raw(last) + 1};
}

}  // namespace slade::post
