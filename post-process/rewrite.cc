#include "post-process/rewrite.h"

#include <algorithm>

#include "core/base/error.h"

namespace slade::post {
namespace {

// One block in this many is tried, to see whether a container compresses.
constexpr std::size_t sample_stride = 32;

}  // namespace

Rewrite::Rewrite(const Job::Parts& parts, Workspace& workspace, ContainerClaims::Claim claim)
    : parts_(parts),
      workspace_(workspace),
      claim_(std::move(claim)),
      container_(parts.containers.load(id())),
      record_(container_->record()),
      move_{id(), {}} {
  for (const Slot slot : IdRange<Slot>(record_.slots)) {
    if (container_->keeps_bytes_of(slot)) ids_.emplace_back(id(), slot);
  }
}

bool Rewrite::is_compressible() {
  if (record_.is_shrunk()) return true;
  std::vector<BlockId> sample;
  for (std::size_t i = 0; i < ids_.size(); i += sample_stride) sample.push_back(ids_[i]);
  return workspace_.read_live(sample) &&
         format::is_compressible(workspace_.blocks().bytes().first(sample.size() * block_bytes));
}

std::uint64_t Rewrite::pack(format::Compression compression) {
  if (!workspace_.read_live(ids_)) return 0;
  std::vector<Slot> slots(ids_.size());
  std::transform(ids_.begin(), ids_.end(), slots.begin(), [](BlockId each) { return each.slot(); });
  return workspace_.pack(slots, compression);
}

void Rewrite::write(BlockSpace& space, Reservation place, format::Compression tried) {
  // The slots that are left behind lose their fingerprints, and so the index must not name them.
  const std::vector<Fingerprint> list =
      ids_.size() < record_.slots ? parts_.containers.fingerprints(id()) : std::vector<Fingerprint>();
  if (list.size() == record_.slots) {
    std::vector<Fingerprint>& kept = move_.fingerprints;
    kept.resize(list.size());
    for (const BlockId each : ids_) kept[raw(each.slot())] = list[raw(each.slot())];
    const auto is_dead = [&](Slot slot) {
      return kept[raw(slot)] == Fingerprint{} && record_.has_place_for(slot);
    };
    if (record_.stage == format::ContainerRecord::Stage::indexed)
      dead_ = {id(), record_.domain, list, is_dead};
  }
  move_.layout = workspace_.write_packed(space, place, tried);
  place_ = std::move(place);
}

void Rewrite::commit(const Job::Parts& parts, std::span<Rewrite> batch, Round& round) {
  if (batch.empty()) return;
  std::vector<Fingerprint> fingerprints;
  for (const Rewrite& each : batch)
    fingerprints.insert(fingerprints.end(), each.dead_.fingerprints().begin(),
                        each.dead_.fingerprints().end());
  IndexClaims::Claim entries(parts.index_claims);
  entries.wait_for(fingerprints);

  std::vector<Changes::IndexEntry> removals;
  std::vector<Rewrite*> ready;
  for (Rewrite& each : batch) {
    try {
      each.dead_.add_removals(parts.metadata, removals);
      ready.push_back(&each);
    } catch (const Error& error) {
      round.note_problem(each.id(), "move", error);
    }
  }
  parts.failure.require_writable();
  {
    const Journal::Entry entry = parts.journal.begin();
    entry->change_index(std::move(removals));
    for (Rewrite* each : ready) {
      each->move_.layout.extents = each->place_.hand_over();
      entry->move(std::move(each->move_));
    }
  }
  parts.journal.commit_blocking();
}

}  // namespace slade::post
