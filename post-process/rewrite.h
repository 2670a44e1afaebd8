#pragma once

#include "post-process/dead_entries.h"
#include "post-process/workspace.h"

namespace slade::post {

// The steps by which one sealed container is written anew, with only its live blocks. No map changes, and the
// old space is freed by the commit that makes the new one durable, so a failure at any point loses nothing.
class Rewrite {
 public:
  Rewrite(const Job::Parts& parts, Workspace& workspace, ContainerClaims::Claim claim);

  [[nodiscard]] ContainerId id() const { return claim_.id(); }
  [[nodiscard]] const format::ContainerRecord& record() const { return record_; }
  [[nodiscard]] std::size_t live_blocks() const { return ids_.size(); }
  // By a sample of its blocks.
  bool is_compressible();
  // Reads the blocks, and packs them in the workspace. Gives how many blocks that takes, or 0 if all have
  // died.
  std::uint64_t pack(format::Compression compression);
  // Writes what pack() has left. `tried` goes into the record.
  void write(BlockSpace& space, Reservation place, format::Compression tried);
  // The container stays where it is, and only records that.
  void note_tried(format::Compression tried) { move_.layout = {tried}; }

  // Commits those on which one of the last two has been called. One that fails is a problem of the round.
  static void commit(const Job::Parts& parts, std::span<Rewrite> batch, Round& round);

 private:
  const Job::Parts& parts_;
  Workspace& workspace_;
  ContainerClaims::Claim claim_;
  ContainerPtr container_;
  format::ContainerRecord record_;
  std::vector<BlockId> ids_;
  Changes::Move move_;
  Reservation place_;
  DeadEntries dead_;
};

}  // namespace slade::post
