#pragma once

#include "core/dedup/segments/segment_search.h"
#include "post-process/dead_entries.h"
#include "post-process/workspace.h"

namespace slade::post {

// The steps by which one sealed container is written anew, with only its live blocks. No map changes, and the
// old space is freed by the commit that makes the new one durable, so a failure at any point loses nothing.
//
// Deltas, and other frames that would come out the same, are copied once their blocks have been verified.
class Rewrite {
 public:
  Rewrite(const Job::Parts& parts, Workspace& workspace, ContainerClaims::Claim claim);

  [[nodiscard]] ContainerId id() const { return claim_.id(); }
  [[nodiscard]] const Container& container() const { return *container_; }
  [[nodiscard]] const format::ContainerRecord& record() const { return record_; }
  [[nodiscard]] std::span<const BlockId> live_ids() const { return ids_; }
  [[nodiscard]] std::size_t live_blocks() const { return ids_.size(); }
  // By a sample of its blocks.
  bool is_compressible();
  // Reads live_ids() into the workspace, unless it has. False if all have died.
  bool read();

  // In place of read(). Gives how many are damaged. Written, those stay so, and lose whatever they had.
  std::size_t read_despite_damage();
  // These two follow read(). The first has the next pack() store a delta in full.
  void drop_delta(Slot slot) { deltas_.erase(slot); }
  // `bases` has a hold for each base of each.
  void add_deltas(std::vector<SegmentSearch::Found> deltas, std::vector<Hold> bases);
  // The container counts as searched from the commit on, with these anchors but for those of deltas.
  void end_search(std::vector<format::Anchor> anchors);

  // Reads the blocks, and packs them in the workspace. Gives how many blocks that takes, or 0 if all have
  // died.
  std::uint64_t pack(format::Compression compression, format::Effort effort = format::Effort::quick);
  // Writes what pack() has left. `tried` goes into the record.
  void write(BlockSpace& space, Reservation place, format::Compression tried);
  // The container stays where it is, and only records that.
  void note_tried(format::Compression tried, format::Effort effort);

  // Commits those on which one of the last two has been called. One that fails is a problem of the round.
  static void commit(const Job::Parts& parts, std::span<Rewrite> batch, Round& round);

 private:
  [[nodiscard]] std::vector<format::ReadyFrame> find_ready_frames(bool keeps_plain_frames) const;
  void drop_from_lists();

  const Job::Parts& parts_;
  Workspace& workspace_;
  ContainerClaims::Claim claim_;
  ContainerPtr container_;
  format::ContainerRecord record_;
  std::vector<BlockId> ids_;
  bool has_read_ = false;
  std::vector<Slot> unreadable_;
  std::map<Slot, format::Bases> deltas_;               // those that it is to have
  std::map<Slot, std::vector<std::byte>> new_frames_;  // of some of those
  std::vector<Hold> bases_;
  format::Effort effort_ = format::Effort::quick;  // of what pack() has left
  Changes::Move move_;
  Reservation place_;
  DeadEntries dead_;
};

}  // namespace slade::post
