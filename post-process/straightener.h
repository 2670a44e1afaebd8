#pragma once

#include "core/volume/repointer.h"
#include "core/volume/scatter.h"
#include "post-process/map_walker.h"
#include "post-process/relocator.h"

namespace slade::post {

// Queues the leaves that sequential readers have found scattered. What a snapshot's reader found is queued
// for its volume, whose next snapshots then lie in order too.
void queue_scattered_leaves(ScatteredReads& reads, const Catalog& catalog, Journal& journal);

// Lays out the strays of a volume's leaves in order again, each leaf's in a container of their own.
//
// A shared block can lie in one order only. So a volume moves only blocks that it wrote, or whose writer is
// gone, and only for the sake of strays that have not been laid out before. No two then take a block from
// each other for ever.
class Straightener final : public Job {
 public:
  Straightener(Parts parts, MapWalker::Parts maps, Relocator& relocator, Repointer& repointer,
               const MemoryBudget& memory)
      : parts_(parts), maps_(maps), relocator_(relocator), repointer_(repointer), memory_(memory) {}

  bool step(Round& round) override;
  // The next steps go once through all the leaves of every volume, and then turn to the queued ones.
  void take_all() { walker_.emplace(maps_, MapWalker::Maps::volumes, memory_.journal / 16); }
  void take_only_queued() { walker_.reset(); }

 private:
  // These give how many blocks they have worked on.
  std::uint64_t do_queued(Round& round);
  std::uint64_t straighten(const MapWalker::Leaf& leaf, Round& round);

  const Parts parts_;
  const MapWalker::Parts maps_;
  Relocator& relocator_;
  Repointer& repointer_;
  const MemoryBudget& memory_;
  std::optional<MapWalker> walker_;
};

}  // namespace slade::post
