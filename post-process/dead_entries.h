#pragma once

#include "post-process/job.h"

namespace slade::post {

// The slots of one container whose entries must leave the indexes, if those have any for them.
class DeadEntries {
 public:
  DeadEntries() = default;
  // The lists are by slot, and have zeros for the others.
  DeadEntries(ContainerId id, DomainId domain, std::span<const Fingerprint> fingerprints,
              std::span<const format::Anchor> anchors);

  [[nodiscard]] std::span<const Fingerprint> fingerprints() const { return fingerprints_; }
  // Reads the indexes, so those must have been claimed. Anchors need no claim, since a race only loses a
  // hint.
  void add_removals(const Metadata& metadata, std::vector<Changes::IndexEntry>& removals) const;

 private:
  DomainId domain_{};
  std::vector<BlockId> ids_;  // of the fingerprints, and then of the anchors
  std::vector<Fingerprint> fingerprints_;
  std::vector<format::Anchor> anchors_;
};

}  // namespace slade::post
