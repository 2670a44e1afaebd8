#include "core/container/container_table.h"

#include <atomic>

#include "core/base/error.h"
#include "core/base/memory_budget.h"
#include "core/base/mutex.h"
#include "core/format/slot_lists.h"

namespace slade {
namespace {

// Bounds the work of one eviction when most containers are in use.
constexpr int most_skipped_per_eviction = 16;
constexpr std::uint64_t cold_reads_per_load = 64;

}  // namespace

// An entry is in the table from before its records are read. No commit can change them meanwhile,
// because the committer too would wait for this entry. It can only defer changes, and then tells the entry.
struct ContainerTable::Entry {
  explicit Entry(ContainerId id) : container(id) {}

  Container container;
  Mutex loading;
  std::atomic<bool> loaded = false;
  std::size_t counted_bytes = sizeof(Entry);  // under its shard's lock
};

ContainerTable::ContainerTable(const Metadata& metadata, BlockingPool& blocking, std::uint64_t memory_bytes,
                               std::uint64_t last_id)
    : metadata_(metadata), blocking_(blocking), ids_(last_id), shard_bytes_(memory_bytes / shards_.size()) {}

ContainerTable::EntryPtr ContainerTable::entry(ContainerId id, bool add_if_missing) {
  Shard& shard = shards_[raw(id) % shards_.size()];
  const Lock lock(shard.mutex);
  if (const auto found = shard.by_id.find(id); found != shard.by_id.end()) {
    shard.by_recency.splice(shard.by_recency.begin(), shard.by_recency, found->second);
    return *found->second;
  }
  if (!add_if_missing) return nullptr;
  evict(shard);
  shard.by_recency.push_front(std::make_shared<Entry>(id));
  shard.by_id.emplace(id, shard.by_recency.begin());
  shard.bytes += shard.by_recency.front()->counted_bytes;
  if (const auto lease = shard.leases.extract(id))
    shard.by_recency.front()->container.adopt(lease.mapped().lock());
  return shard.by_recency.front();
}

void ContainerTable::evict(Shard& shard) const {
  for (int skipped = 0; shard.bytes > shard_bytes_ && skipped < most_skipped_per_eviction;) {
    const auto oldest = std::prev(shard.by_recency.end());
    const Container& container = (*oldest)->container;
    if (oldest->use_count() == 1 && container.is_at_rest()) {
      if (container.lease().use_count() > 1) shard.leases[container.id()] = container.lease();
      shard.bytes -= (*oldest)->counted_bytes;
      shard.by_id.erase(container.id());
      shard.by_recency.erase(oldest);
    } else {
      shard.by_recency.splice(shard.by_recency.begin(), shard.by_recency, oldest);
      ++skipped;
    }
  }
  if (shard.leases.size() > shard.sweep_leases_at) {
    std::erase_if(shard.leases, [](const auto& lease) { return lease.second.expired(); });
    shard.sweep_leases_at = 2 * shard.leases.size();
  }
}

ContainerPtr ContainerTable::create(DomainId domain, VolumeId origin) {
  const EntryPtr made = entry(ids_.next(), true);
  made->container.open(domain, origin);
  made->loaded = true;
  note_changed(made->container);
  return {made, &made->container};
}

ContainerPtr ContainerTable::find(ContainerId id) {
  const EntryPtr found = entry(id, false);
  return found && found->loaded ? ContainerPtr(found, &found->container) : nullptr;
}

Task<ContainerPtr> ContainerTable::fetch(ContainerId id) {
  ContainerPtr container = find(id);
  if (container) co_return container;
  const std::function<void()> read = [&] { container = load(id); };
  co_await blocking_.run(read);
  co_return container;
}

ContainerPtr ContainerTable::load(ContainerId id) {
  using format::Table;
  const EntryPtr found = entry(id, true);
  Lock lock(found->loading);
  if (!found->loaded) {
    const std::array keys{format::key(Table::container, id), format::key(Table::checksums, id),
                          format::key(Table::counts, id), format::key(Table::forwards, id),
                          format::key(Table::deferred_counts, id)};
    const std::vector<std::optional<std::string>> values = metadata_.get_many(keys);
    if (values[0]) {
      Container::Stored stored{format::decode_container(*values[0]),
                               format::decode_checksums(values[1].value_or("")), values[2].value_or(""),
                               values[3].value_or("")};
      if (stored.record.delta_frames.any())
        stored.deltas = format::decode_deltas(metadata_.get(format::key(Table::deltas, id)).value_or(""));
      found->container.restore(std::move(stored));
    }
    if (values[4]) ++found->container.deferrals_;
    found->loaded = true;
    lock.unlock();
    note_changed(found->container);
  }
  return {found, &found->container};
}

bool ContainerTable::prefers_locator(ContainerId id) {
  Shard& shard = shards_[raw(id) % shards_.size()];
  const Lock lock(shard.mutex);
  return shard.bytes + MemoryBudget::container_bytes > shard_bytes_ && !shard.by_id.contains(id) &&
         ++shard.cold_reads % cold_reads_per_load != 0;
}

Task<std::map<std::uint64_t, LocatorLayout>> ContainerTable::fetch_locators(
    std::span<const std::uint64_t> numbers) {
  std::map<std::uint64_t, LocatorLayout> found;
  const std::function<void()> read = [&] {
    try {
      for (const std::uint64_t number : numbers) {
        if (const std::optional<std::string> record =
                metadata_.get(format::key(format::Table::locator, number)))
          found.emplace(number, format::decode_locator(*record));
      }
    } catch (const Error&) {
      // The containers' own records may still be sound.
    }
  };
  co_await blocking_.run(read);
  co_return found;
}

void ContainerTable::note_changed(const Container& container) {
  Shard& shard = shards_[raw(container.id()) % shards_.size()];
  const Lock lock(shard.mutex);
  const std::size_t bytes = container.memory_bytes();
  shard.bytes += bytes - std::exchange((*shard.by_id.at(container.id()))->counted_bytes, bytes);
  evict(shard);
}

void ContainerTable::note_deferral(ContainerId id) {
  if (const EntryPtr found = entry(id, false)) ++found->container.deferrals_;
  ++deferrals_;
}

std::vector<format::Anchor> ContainerTable::anchors(ContainerId id) const {
  try {
    if (const std::optional<std::string> list = metadata_.get(format::key(format::Table::anchors, id)))
      return format::decode_anchors(*list);
  } catch (const Error& error) {
    if (!error.is(Cause::damage)) throw;
  }
  return {};
}

std::vector<Fingerprint> ContainerTable::fingerprints(ContainerId id) const {
  return format::decode_fingerprints(
      metadata_.get(format::key(format::Table::fingerprints, id)).value_or(""));
}

}  // namespace slade
