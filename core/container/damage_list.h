#pragma once

#include <atomic>
#include <map>
#include <span>
#include <vector>

#include "core/base/mutex.h"
#include "core/container/container_table.h"
#include "core/device/device_set.h"

namespace slade {

// The fingerprints of damaged blocks, so that a write of the same contents heals them at once, whatever
// the inline cache holds. It is bounded; what it leaves out is healed in the background. Thread-safe.
class DamageList {
 public:
  // Reads the marks of earlier runs.
  DamageList(const Metadata& metadata, ContainerTable& containers, const DeviceSet& devices);

  [[nodiscard]] bool is_empty() const { return is_empty_; }
  [[nodiscard]] std::vector<BlockId> find(DomainId domain, const Fingerprint& fingerprint) const;
  // Whether the slot is marked, or is a delta on a block that may be. While a device is missing, all are.
  [[nodiscard]] bool is_suspect(const Container& container, Slot slot) const;
  // The deltas on this base that are marked, as they may be only for its sake.
  [[nodiscard]] std::vector<BlockId> find_deltas_on(BlockId base) const;
  // Replaces what it has of one container. Blocks.
  void update(const Container& container);

 private:
  ContainerTable& containers_;
  const DeviceSet& devices_;
  std::atomic<bool> has_overflowed_ = false;
  mutable Mutex mutex_;
  std::multimap<std::pair<DomainId, Fingerprint>, BlockId> blocks_ ABSL_GUARDED_BY(mutex_);
  std::map<BlockId, format::Bases> bases_ ABSL_GUARDED_BY(mutex_);  // of each of those, if it is a delta
  std::atomic<bool> is_empty_ = true;
};

}  // namespace slade
