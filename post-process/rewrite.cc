#include "post-process/rewrite.h"

#include <algorithm>

#include "core/base/error.h"
#include "core/base/extents.h"

namespace slade::post {
namespace {

// One block in this many is tried, to see whether a container compresses.
constexpr std::size_t sample_stride = 32;
// A strong container stays so if a move has compressed no more than this share of it anew.
constexpr std::size_t most_quick_share_divisor = 16;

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

bool Rewrite::read() {
  if (!std::exchange(has_read_, true) && workspace_.read_with_frames(ids_))
    deltas_ = workspace_.old_frames().deltas;
  return !ids_.empty();
}

std::size_t Rewrite::read_despite_damage() {
  has_read_ = true;
  if (workspace_.read_with_frames(ids_, &unreadable_)) deltas_ = workspace_.old_frames().deltas;
  return unreadable_.size();
}

void Rewrite::add_deltas(std::vector<SegmentSearch::Found> deltas, std::vector<Hold> bases) {
  for (SegmentSearch::Found& found : deltas) {
    deltas_[found.delta.slot] = found.delta.bases;
    new_frames_[found.delta.slot] = std::move(found.frame);
  }
  bases_ = std::move(bases);
}

void Rewrite::end_search(std::vector<format::Anchor> anchors) {
  move_.anchors = std::move(anchors);
  move_.ends_search = true;
}

std::vector<format::ReadyFrame> Rewrite::find_ready_frames(bool keeps_plain_frames) const {
  const FrameCopies& old = workspace_.old_frames();
  std::vector<format::ReadyFrame> ready;
  for (const auto& [slot, frame] : new_frames_) ready.push_back({slot, 1, frame});
  std::uint32_t start = 0;
  for (const format::Frame& frame : record_.frames) {
    const std::uint32_t offset = std::exchange(start, frame.end);
    bool is_kept = keeps_plain_frames || record_.delta_frames[frame.first_slot];
    for (unsigned rest = frame.members; rest != 0 && is_kept; rest &= rest - 1) {
      const auto slot = static_cast<Slot>(frame.first_slot + std::countr_zero(rest));
      is_kept = old.slots[raw(slot)] && !new_frames_.contains(slot) &&
                deltas_.contains(slot) == old.deltas.contains(slot);
    }
    if (is_kept)
      ready.push_back({Slot{frame.first_slot}, frame.members, old.bytes.subspan(offset, frame.end - offset)});
  }
  std::ranges::sort(ready, {}, &format::ReadyFrame::first_slot);
  return ready;
}

std::uint64_t Rewrite::pack(format::Compression compression, format::Effort effort) {
  using format::Effort;
  if (!read()) return 0;
  std::vector<Slot> slots(ids_.size());
  std::transform(ids_.begin(), ids_.end(), slots.begin(), [](BlockId each) { return each.slot(); });
  const bool keeps_frames = compression == record_.compression && effort <= record_.effort;
  const std::vector<format::ReadyFrame> ready = find_ready_frames(keeps_frames);
  const std::uint64_t needed = workspace_.pack(slots, compression, effort, ready);
  effort_ = effort;
  if (effort == Effort::strong || record_.effort == Effort::quick || !keeps_frames) return needed;

  // What is left of a strong group can take more at the quick level than all of it did.
  if (needed > count_blocks(record_.space())) return pack(compression, Effort::strong);
  std::size_t copied = 0;
  for (const format::ReadyFrame& frame : ready)
    copied += static_cast<std::size_t>(std::popcount(frame.members));
  if (copied >= slots.size() - slots.size() / most_quick_share_divisor) effort_ = Effort::strong;
  return needed;
}

// The slots that are left behind lose their fingerprints and anchors, and a second search may drop more
// anchors. The indexes must not name any of those.
void Rewrite::drop_from_lists() {
  std::bitset<container_slots> is_live;
  for (const BlockId each : ids_) is_live.set(raw(each.slot()));
  std::vector<Fingerprint> lost_fingerprints = parts_.containers.fingerprints(id());
  lost_fingerprints.resize(lost_fingerprints.size() == record_.slots ? record_.slots : 0);
  std::vector<format::Anchor> lost_anchors =
      record_.is_searched ? parts_.containers.anchors(id()) : std::vector<format::Anchor>();
  if (!move_.ends_search) move_.anchors = lost_anchors;
  move_.fingerprints.resize(lost_fingerprints.size());

  for (const Slot slot : IdRange<Slot>(lost_fingerprints.size())) {
    if (is_live[raw(slot)]) std::swap(move_.fingerprints[raw(slot)], lost_fingerprints[raw(slot)]);
    if (!record_.has_place_for(slot)) lost_fingerprints[raw(slot)] = {};
  }
  for (std::size_t slot = 0; slot < move_.anchors.size(); ++slot) {
    if (!is_live[slot]) move_.anchors[slot] = {};
    if (slot < lost_anchors.size() && lost_anchors[slot] == move_.anchors[slot]) lost_anchors[slot] = {};
  }
  if (record_.stage != format::ContainerRecord::Stage::indexed) lost_fingerprints.clear();
  dead_ = {id(), record_.domain, lost_fingerprints, lost_anchors};
}

void Rewrite::write(BlockSpace& space, Reservation place, format::Compression tried) {
  move_.layout = workspace_.write_packed(space, place, tried);
  move_.layout.effort = effort_;
  move_.layout.unreadable = unreadable_;
  move_.layout.day = parts_.clock.today();
  for (const auto& [slot, bases] : deltas_) {
    move_.layout.deltas.push_back({slot, bases});
    if (new_frames_.contains(slot)) move_.new_deltas.push_back(slot);
    if (raw(slot) < move_.anchors.size()) move_.anchors[raw(slot)] = {};
  }
  new_frames_.clear();
  if (ids_.size() < record_.slots || (move_.ends_search && record_.is_searched)) drop_from_lists();
  place_ = std::move(place);
}

void Rewrite::note_tried(format::Compression tried, format::Effort effort) {
  move_.layout = {.compression = tried, .effort = effort, .day = parts_.clock.today()};
  bases_.clear();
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
      entry->move(std::move(each->move_), each->bases_);
    }
  }
  parts.journal.commit_blocking();
}

}  // namespace slade::post
