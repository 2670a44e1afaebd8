#pragma once

#include "core/device/block_space.h"
#include "post-process/job.h"
#include "post-process/workspace.h"

namespace slade::post {

// The steps by which one processed container is written anew, with only its live blocks. No map changes, and
// the old space is freed by the commit that makes the new one durable, so a failure at any point loses
// nothing.
class Rewrite {
 public:
  Rewrite(const Job::Parts& parts, Workspace& workspace, ContainerId id);

  [[nodiscard]] const format::ContainerRecord& record() const { return record_; }
  [[nodiscard]] std::size_t live_blocks() const { return ids_.size(); }
  // By a sample of its blocks.
  bool is_compressible();

  // Reads the blocks, and packs them in the workspace. Gives how many blocks that takes, or 0 if all have
  // died.
  std::uint64_t pack(format::Compression compression);
  // Writes what pack() has left, and gives the commit the new layout. `tried` goes into the record.
  void write(BlockSpace& space, Reservation place, format::Compression tried);
  // The container stays where it is, and only records that.
  void note_tried(format::Compression tried);

 private:
  bool read(std::vector<BlockId>& ids);

  const Job::Parts& parts_;
  Workspace& workspace_;
  const ContainerPtr container_;
  const format::ContainerRecord record_;
  std::vector<BlockId> ids_;
  std::vector<format::Frame> frames_;
};

}  // namespace slade::post
