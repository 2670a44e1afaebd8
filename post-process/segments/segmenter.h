#pragma once

#include "post-process/segments/searcher.h"

namespace slade::post {

// Searches each processed container once, the oldest first. Blocks that are much like earlier ones become
// deltas, by a move, and the others' anchors are kept for later searches.
class Segmenter final : public Job {
 public:
  Segmenter(Parts parts, Searcher& searcher, BlockSpace& space, const StorageStatus& storage)
      : parts_(parts), searcher_(searcher), space_(space), storage_(storage) {}

  bool step(Round& round) override;
  void add_figures(JobFigures& figures) const override { figures.moved_blocks += moved_blocks_; }

 private:
  enum class Outcome { stays, moves, needless, no_room };

  std::vector<ContainerId> find_due(Round& round) const;
  Outcome segment(Rewrite& rewrite);

  const Parts parts_;
  Searcher& searcher_;
  BlockSpace& space_;
  const StorageStatus& storage_;
  std::atomic<std::uint64_t> moved_blocks_ = 0;
};

}  // namespace slade::post
