#pragma once

#include "core/device/storage_status.h"
#include "post-process/rewrite.h"

namespace slade::post {

// Where one move may put a container.
class MoveTarget {
 public:
  // The placements are in the order in which to try them.
  MoveTarget(BlockSpace& space, const StorageStatus& storage, std::vector<Placement> placements)
      : space_(space), storage_(storage), placements_(std::move(placements)) {}
  // Within its own tier such a move frees more than it takes, so there it may pass the capacity.
  static MoveTarget for_shrinking(BlockSpace& space, const StorageStatus& storage, format::Tier from) {
    return {space, storage, {{from, {}}, {from, {.passes_capacity = true}}}};
  }

  [[nodiscard]] std::uint64_t room_blocks() const;
  // Writes what the rewrite has packed, which takes this many blocks. False if there is no room.
  bool write(Rewrite& rewrite, std::uint64_t blocks, format::Compression tried) const;

 private:
  BlockSpace& space_;
  const StorageStatus& storage_;
  std::vector<Placement> placements_;
};

}  // namespace slade::post
