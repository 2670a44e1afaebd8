#include "post-process/index_sweeper.h"

#include "core/base/error.h"
#include "core/base/log.h"
#include "post-process/dead_entries.h"

namespace slade::post {
namespace {

constexpr std::size_t most_swept_containers = 256;

// Entries that are left behind take a little space, and mislead nobody.
void despite_damage(ContainerId id, const std::function<void()>& work) {
  try {
    work();
  } catch (const Error& error) {
    if (!error.is(Cause::damage)) throw;
    log::warning("container {} leaves entries in the index: {}", raw(id), error.what());
  }
}

}  // namespace

bool IndexSweeper::step(Round& round) {
  // A purge needs room, and a writer that has run out does not wait for one.
  if (round.scope.compaction != Urgency::pressing && purger_.is_due()) return false;
  struct Swept {
    ContainerClaims::Claim claim;
    DeadEntries dead;
  };
  std::vector<Swept> batch;
  std::vector<Fingerprint> fingerprints;
  parts_.metadata.scan(format::Table::retired, 0, [&](std::uint64_t number, std::string_view value) {
    const ContainerId id{number};
    if (id > round.last) return false;
    ContainerClaims::Claim claim = parts_.claims.try_claim(id);
    if (!claim) return true;
    DeadEntries dead;
    despite_damage(id, [&] {
      dead = {id, format::decode_domain(value), parts_.containers.fingerprints(id),
              parts_.containers.anchors(id)};
    });
    fingerprints.insert(fingerprints.end(), dead.fingerprints().begin(), dead.fingerprints().end());
    batch.push_back({std::move(claim), std::move(dead)});
    return fingerprints.size() < round.scope.blocks_per_step && batch.size() < most_swept_containers;
  });
  if (batch.empty()) return false;

  IndexClaims::Claim entries(parts_.index_claims);
  entries.wait_for(fingerprints);
  std::vector<Changes::IndexEntry> removals;
  for (const Swept& each : batch)
    despite_damage(each.claim.id(), [&] { each.dead.add_removals(parts_.metadata, removals); });
  parts_.failure.require_writable();
  {
    const Journal::Entry entry = parts_.journal.begin();
    entry->change_index(std::move(removals));
    for (const Swept& each : batch) entry->note_unindexed(each.claim.id());
  }
  parts_.journal.commit_blocking();
  return true;
}

}  // namespace slade::post
