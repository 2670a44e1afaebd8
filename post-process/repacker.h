#pragma once

#include "core/device/block_space.h"
#include "post-process/holes.h"
#include "post-process/job.h"
#include "post-process/rewrite.h"
#include "post-process/workspace.h"

namespace slade::post {

// Where a quota counts the holes in a remote store's objects, it fills them with the containers that lie
// highest, whose objects then go. That needs no room under the quota, and is as safe as any move.
//
// A pass goes once through the containers. Each move lowers a container's last block, so passes come to an
// end.
class Repacker final : public Job {
 public:
  Repacker(Parts parts, Workspace& workspace, BlockSpace& space, StorageStatus& storage)
      : parts_(parts), workspace_(workspace), space_(space), storage_(storage) {}

  // False if no pass is under way, and too little has changed to begin one.
  bool step(Round& round) override;
  void add_figures(JobFigures& figures) const override { figures.moved_blocks += moved_blocks_; }
  // The next step begins a new pass, if there are holes enough.
  void start_over();
  [[nodiscard]] bool is_in_pass() const { return pass_.has_value(); }

 private:
  struct Pass {
    std::uint64_t boundary = 0;
    std::uint64_t holes_left = 0;               // blocks below it
    std::uint64_t next_hole = 0;                // the block from which to look
    std::uint64_t next_container = UINT64_MAX;  // it falls to 0
  };

  std::optional<Pass> begin_pass(RepackAim aim);
  std::vector<ContainerId> find_due(Pass& pass, Round& round) const;
  static bool is_due(const Pass& pass, const format::ContainerRecord& record);
  bool move_down(Rewrite& rewrite, Pass& pass);
  Reservation take_holes(Pass& pass, std::uint64_t blocks) const;

  const Parts parts_;
  Workspace& workspace_;
  BlockSpace& space_;
  StorageStatus& storage_;
  std::atomic<std::uint64_t> moved_blocks_ = 0;
  std::optional<Pass> pass_;
  // For each aim, the most blocks that can have been left free when it last looked.
  std::map<RepackAim, std::uint64_t> turnover_at_last_look_;
};

}  // namespace slade::post
