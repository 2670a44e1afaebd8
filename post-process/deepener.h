#pragma once

#include "post-process/move_target.h"

namespace slade::post {

// Compresses containers again, at the strong level, the oldest first. That is slow, so a step is one
// container.
class Deepener final : public Job {
 public:
  Deepener(Parts parts, Workspace& workspace, BlockSpace& space, const StorageStatus& storage,
           format::Compression compression)
      : parts_(parts), workspace_(workspace), space_(space), storage_(storage), compression_(compression) {}

  bool step(Round& round) override;
  void add_figures(JobFigures& figures) const override { figures.moved_blocks += moved_blocks_; }

 private:
  ContainerClaims::Claim claim_next(Round& round) const;
  void deepen(Rewrite& rewrite, Round& round);

  const Parts parts_;
  Workspace& workspace_;
  BlockSpace& space_;
  const StorageStatus& storage_;
  const format::Compression compression_;
  std::atomic<std::uint64_t> moved_blocks_ = 0;
};

}  // namespace slade::post
