#pragma once

#include "core/volume/catalog.h"

namespace slade::replication {

// Takes and prunes the snapshots that volumes' rules ask for. Blocks. Thread-safe.
class SnapshotSchedule {
 public:
  // A snapshot that `veto` refuses stays until it no longer does.
  SnapshotSchedule(Catalog& catalog, const Clock& clock, Catalog::Veto veto = {})
      : catalog_(catalog), clock_(clock), veto_(std::move(veto)) {}

  // Call it often. All volumes that are due get their snapshots at one instant.
  void tend();
  // For a volume that has just got a snapshot, even if it has no schedule.
  void prune(const std::string& volume);

  // Why the last snapshots that were due could not be taken.
  [[nodiscard]] std::optional<std::string> trouble() const;

 private:
  void take_due(const std::vector<std::string>& volumes, std::uint64_t now);

  Catalog& catalog_;
  const Clock& clock_;
  const Catalog::Veto veto_;

  Mutex turn_;
  // Nothing can have changed while both of these stay the same, but for clients.
  std::uint64_t tended_minute_ ABSL_GUARDED_BY(turn_) = 0;
  std::uint64_t tended_version_ ABSL_GUARDED_BY(turn_) = 0;
  mutable Mutex mutex_;
  std::optional<std::string> trouble_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace slade::replication
