#pragma once

#include "post-process/holes.h"
#include "post-process/mover.h"

namespace slade::post {

// Where a quota counts the holes in a remote store's objects, it fills them with the containers that lie
// highest, whose objects then go. That needs no room under the quota, and is as safe as any move.
//
// A pass goes once through the containers. Each move lowers a container's last block, so passes come to an
// end.
class Repacker {
 public:
  // How many holes are worth a pass.
  enum class Aim { most_holes, all_holes };

  Repacker(Workspace& workspace, Mover& mover) : workspace_(workspace), mover_(mover) {}

  // Does one batch and commits. False if no pass is under way, and too little has changed to begin one.
  bool step(Round& round, Aim aim);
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

  std::optional<Pass> begin_pass(Aim aim);
  std::vector<ContainerId> find_due(Pass& pass, Round& round) const;
  static bool is_due(const Pass& pass, const format::ContainerRecord& record);
  std::vector<Extent> take_holes(Pass& pass, std::uint64_t blocks) const;

  Workspace& workspace_;
  Mover& mover_;
  std::optional<Pass> pass_;
  // For each aim, the most blocks that can have been left free when it last looked.
  std::map<Aim, std::uint64_t> turnover_at_last_look_;
};

}  // namespace slade::post
