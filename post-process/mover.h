#pragma once

#include "core/device/block_space.h"
#include "post-process/jam.h"
#include "post-process/job.h"
#include "post-process/move_target.h"

namespace slade::post {

// Rewrites the containers of one queue: only their live blocks, compressed, on the capacity tier. One move so
// compacts, compresses and destages, whichever it was queued for. A container that is still pending is only
// compacted.
class Mover final : public Job {
 public:
  // `queue` is Table::sparse, Table::on_fast_tier or Table::uncompressed.
  Mover(Parts parts, Workspace& workspace, BlockSpace& space, const StorageStatus& storage,
        format::Table queue, format::Compression compression, Jam& jam)
      : parts_(parts),
        workspace_(workspace),
        space_(space),
        storage_(storage),
        queue_(queue),
        compression_(compression),
        jam_(jam) {}

  bool step(Round& round) override;
  void add_figures(JobFigures& figures) const override { figures.moved_blocks += moved_blocks_; }

 private:
  enum class Outcome { done, needless, no_room };
  // These give the numbers of queue keys, in the order in which to work.
  std::vector<std::uint64_t> find_due(Round& round) const;
  std::vector<std::uint64_t> find_most_rewarding(Round& round) const;
  bool is_eligible(ContainerId id, Round& round) const;
  Outcome move(Rewrite& rewrite, Round& round);
  [[nodiscard]] std::vector<Placement> placements_for(const format::ContainerRecord& record) const;

  const Parts parts_;
  Workspace& workspace_;
  BlockSpace& space_;
  const StorageStatus& storage_;
  const format::Table queue_;
  const format::Compression compression_;
  Jam& jam_;
  std::atomic<std::uint64_t> moved_blocks_ = 0;
};

}  // namespace slade::post
