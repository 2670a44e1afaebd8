#include "post-process/index_sweeper.h"

#include "core/base/log.h"

namespace slade::post {
namespace {

constexpr std::size_t containers_per_batch = 8;

}  // namespace

void find_dead_entries(const Job::Parts& parts, const Container& container, DomainId domain,
                       const std::function<bool(Slot)>& among, std::vector<Changes::IndexEntry>& removals) {
  const std::vector<Fingerprint> fingerprints = parts.containers.fingerprints(container.id());
  std::vector<BlockId> dead;
  std::vector<std::string> keys;
  for (const Slot slot : IdRange<Slot>(fingerprints.size())) {
    if (container.is_alive(slot) || !among(slot)) continue;
    dead.emplace_back(container.id(), slot);
    keys.push_back(format::index_key(domain, fingerprints[raw(slot)]));
  }
  const std::vector<std::optional<std::string>> entries = parts.metadata.get_many(keys);
  for (std::size_t i = 0; i < keys.size(); ++i) {
    // The same contents may have been indexed elsewhere since.
    if (entries[i] && format::decode_block_id(*entries[i]) == dead[i]) removals.push_back({keys[i], {}});
  }
}

bool IndexSweeper::step(Round& round) {
  std::vector<ContainerClaims::Claim> swept;
  std::vector<Changes::IndexEntry> removals;
  parts_.metadata.scan(format::Table::retired, 0, [&](std::uint64_t number, std::string_view value) {
    const ContainerId id{number};
    if (id > round.last) return false;
    ContainerClaims::Claim claim = parts_.claims.try_claim(id);
    if (!claim) return true;
    try {
      find_dead_entries(
          parts_, Container(id), format::decode_domain(value), [](Slot /*slot*/) { return true; }, removals);
    } catch (const Error& error) {
      // Entries that are left behind take a little space, and mislead nobody.
      if (!error.is(Cause::damage)) throw;
      log::warning("container {} leaves entries in the index: {}", raw(id), error.what());
    }
    swept.push_back(std::move(claim));
    return swept.size() < std::min(containers_per_batch, round.containers_per_step);
  });
  if (swept.empty()) return false;

  parts_.failure.require_writable();
  {
    const Journal::Entry entry = parts_.journal.begin();
    entry->change_index(std::move(removals));
    for (const ContainerClaims::Claim& claim : swept) entry->note_unindexed(claim.id());
  }
  parts_.journal.commit_blocking();
  return true;
}

}  // namespace slade::post
