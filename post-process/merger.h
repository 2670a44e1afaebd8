#pragma once

#include <deque>

#include "post-process/fingerprint_index.h"
#include "post-process/workspace.h"

namespace slade::post {

// Post-processes pending containers. Each live block either enters the fingerprint index or, if a live
// block has its contents, becomes a forward to that block, which is read first and healed if need be.
class Merger {
 public:
  // None for `min_run` follows the medium.
  Merger(Workspace& workspace, std::optional<std::uint32_t> min_run)
      : workspace_(workspace), min_run_(min_run), index_(workspace.store) {}

  // Does one batch, longest unread first, and commits. False if nothing was pending.
  bool step(Round& round);

  [[nodiscard]] const FingerprintIndex::Counters& counters() const { return index_.counters(); }

 private:
  void fill_queue(const Round& round);

  Workspace& workspace_;
  const std::optional<std::uint32_t> min_run_;
  FingerprintIndex index_;
  std::deque<ContainerId> queue_;
};

}  // namespace slade::post
