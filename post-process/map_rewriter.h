#pragma once

#include "core/volume/repointer.h"
#include "post-process/map_walker.h"
#include "post-process/relocator.h"

namespace slade::post {

// Lets containers go that maps keep alive for little. There is no map from blocks to their users, so a pass
// goes through all the maps. It gives each cell that names a forward its target, and gathers the blocks of
// thin containers into new ones, in the order in which it meets them.
class MapRewriter final : public Job {
 public:
  MapRewriter(Parts parts, MapWalker::Parts maps, Relocator& relocator, Repointer& repointer,
              const MemoryBudget& memory)
      : parts_(parts), maps_(maps), relocator_(relocator), repointer_(repointer), memory_(memory) {}

  // False if no pass is under way, and too little waits to pay for one.
  bool step(Round& round) override;
  // Begins a pass anew, however little waits.
  void start_over();
  [[nodiscard]] bool is_in_pass() const { return pass_.has_value(); }

 private:
  struct Cell {
    std::shared_ptr<Volume> volume;
    BlockNumber block{};
    BlockId named;
  };
  // Blocks of thin containers that one volume wrote, and the cells that lead to them. They are gathered apart
  // from other volumes' blocks, since a container counts towards the volume that wrote it.
  struct Gathering {
    Relocator::Wish wish;
    absl::flat_hash_set<std::uint64_t> blocks;
    absl::flat_hash_set<ContainerId> sources;
    std::vector<Cell> cells;
  };
  struct Pass {
    MapWalker walker;
    Clock::Time began;
    absl::flat_hash_set<ContainerId> queued{};
    std::map<VolumeId, Gathering> gatherings{};
    std::size_t waiting_cells = 0;  // in those
  };

  [[nodiscard]] bool is_worth_a_pass();
  void end_pass();
  // These give how many blocks or cells they have worked on.
  std::uint64_t visit(const MapWalker::Leaf& leaf, Round& round);
  std::uint64_t visit(Cell cell, Resolver& resolver, Round& round);
  std::uint64_t gather(VolumeId origin, Round& round);

  const Parts parts_;
  const MapWalker::Parts maps_;
  Relocator& relocator_;
  Repointer& repointer_;
  const MemoryBudget& memory_;
  std::optional<Pass> pass_;
  std::uint64_t next_queued_ = 0;  // where the last pass's share of the queue ended
  // If it could do little. Some always stay queued, such as a volume's only thin container.
  std::uint64_t left_by_last_pass_ = 0;
  std::optional<Clock::Time> last_pass_ended_;
  Clock::Time::duration last_pass_took_{};
};

}  // namespace slade::post
