#pragma once

#include <atomic>
#include <map>
#include <span>
#include <vector>

#include "core/base/mutex.h"
#include "core/container/container_table.h"

namespace slade {

// The fingerprints of damaged blocks, so that a write of the same contents heals them at once, whatever
// the inline cache holds. It is bounded; what it leaves out is healed in the background. Thread-safe.
class DamageList {
 public:
  // Reads the marks of earlier runs.
  DamageList(const Metadata& metadata, ContainerTable& containers);

  [[nodiscard]] bool is_empty() const { return is_empty_; }
  [[nodiscard]] std::vector<BlockId> find(DomainId domain, const Fingerprint& fingerprint) const;
  // Replaces what it has of one container. Blocks.
  void update(ContainerId id, const format::ContainerRecord& record);

 private:
  ContainerTable& containers_;
  mutable Mutex mutex_;
  std::multimap<std::pair<DomainId, Fingerprint>, BlockId> blocks_ ABSL_GUARDED_BY(mutex_);
  std::atomic<bool> is_empty_ = true;
};

}  // namespace slade
