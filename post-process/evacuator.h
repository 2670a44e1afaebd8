#pragma once

#include "post-process/move_target.h"

namespace slade::post {

// Moves every container off a device that is to leave. Nothing lists a device's containers, so a pass goes
// through the records of all.
class Evacuator {
 public:
  // What becomes of a container that has blocks which cannot be read.
  enum class Damage {
    passed_over,  // it stays, and is not even read if it has marks
    tried_again,  // it stays unless they now read right
    given_up,     // it moves, and they stay damaged
  };

  struct Pass {
    DeviceId device{};
    Damage damage = Damage::passed_over;
    std::optional<std::uint64_t> next_container = 0;  // none at the end

    std::uint64_t moved = 0;  // these three count containers
    std::uint64_t busy = 0;
    std::uint64_t without_room = 0;
    std::uint64_t unreadable_blocks = 0;
  };

  Evacuator(Job::Parts parts, Workspace& workspace, BlockSpace& space, const StorageStatus& storage)
      : parts_(parts), workspace_(workspace), space_(space), storage_(storage) {}

  // Takes the pass a little further, and commits.
  void step(Pass& pass, Round& round);
  // The same for these containers alone.
  void move(std::span<const ContainerId> ids, Pass& pass, Round& round);

 private:
  std::vector<ContainerId> find_due(Pass& pass, Round& round) const;
  bool move(Rewrite& rewrite, Pass& pass) const;

  const Job::Parts parts_;
  Workspace& workspace_;
  BlockSpace& space_;
  const StorageStatus& storage_;
};

}  // namespace slade::post
