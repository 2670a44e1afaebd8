#include "post-process/index_sweep.h"

#include "core/base/log.h"

namespace slade::post {
namespace {

constexpr std::size_t containers_per_batch = 8;

}  // namespace

void find_dead_entries(Store& store, const Container& container, DomainId domain,
                       const std::function<bool(Slot)>& among, std::vector<Changes::IndexEntry>& removals) {
  const std::vector<Fingerprint> fingerprints = store.containers.fingerprints(container.id());
  std::vector<BlockId> dead;
  std::vector<std::string> keys;
  for (const Slot slot : IdRange<Slot>(fingerprints.size())) {
    if (container.is_alive(slot) || !among(slot)) continue;
    dead.emplace_back(container.id(), slot);
    keys.push_back(format::index_key(domain, fingerprints[raw(slot)]));
  }
  const std::vector<std::optional<std::string>> entries = store.metadata->get_many(keys);
  for (std::size_t i = 0; i < keys.size(); ++i) {
    // The same contents may have been indexed elsewhere since.
    if (entries[i] && format::decode_block_id(*entries[i]) == dead[i]) removals.push_back({keys[i], {}});
  }
}

bool sweep_index(Store& store, const Round& round) {
  std::vector<ContainerId> swept;
  std::vector<Changes::IndexEntry> removals;
  store.metadata->scan(format::Table::retired, 0, [&](std::uint64_t number, std::string_view value) {
    const ContainerId id{number};
    if (id > round.last) return false;
    try {
      find_dead_entries(
          store, Container(id), format::decode_domain(value), [](Slot /*slot*/) { return true; }, removals);
    } catch (const Error& error) {
      // Entries that are left behind take a little space, and mislead nobody.
      if (!error.is(Cause::damage)) throw;
      log::warning("container {} leaves entries in the index: {}", raw(id), error.what());
    }
    swept.push_back(id);
    return swept.size() < std::min(containers_per_batch, round.containers_per_step);
  });
  if (swept.empty()) return false;

  store.journal.require_writable();
  {
    const Journal::Entry entry = store.journal.begin();
    entry->index_entries = std::move(removals);
    entry->unindexed = std::move(swept);
  }
  store.journal.commit_blocking();
  return true;
}

}  // namespace slade::post
