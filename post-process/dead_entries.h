#pragma once

#include <functional>

#include "post-process/job.h"

namespace slade::post {

// The slots of one container whose entries must leave the fingerprint index, if it has any for them.
class DeadEntries {
 public:
  DeadEntries() = default;
  // `list` is the container's fingerprints.
  DeadEntries(ContainerId id, DomainId domain, std::span<const Fingerprint> list,
              const std::function<bool(Slot)>& is_dead);

  [[nodiscard]] std::span<const Fingerprint> fingerprints() const { return fingerprints_; }
  // Reads the index, so those must have been claimed.
  void add_removals(const Metadata& metadata, std::vector<Changes::IndexEntry>& removals) const;

 private:
  DomainId domain_{};
  std::vector<BlockId> ids_;
  std::vector<Fingerprint> fingerprints_;
};

}  // namespace slade::post
