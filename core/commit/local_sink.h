#pragma once

#include <atomic>

#include "core/commit/commit_sink.h"
#include "core/commit/local_commits.h"
#include "core/device/device_set.h"
#include "core/device/headroom.h"

namespace slade {

class Reactor;

// After this many small commits in a row, the next ones go through a commit log of this size.
struct SmallCommitOptions {
  unsigned streak = 8;
  std::uint64_t log_bytes = 2 * mib;
};

// Durability on this host: the devices and then the database are synced, or for small commits only their log.
class LocalSink final : public CommitSink {
 public:
  // Finishes the small commits that a crash has left.
  LocalSink(Metadata& metadata, DeviceSet& devices, Headroom& headroom, SmallCommitOptions options,
            std::shared_ptr<DeviceOpener> opener, Reactor& reactor);

  void commit(const Commit& commit, const std::function<void()>& sync_data) override;
  Task<bool> submit(const Commit& commit) override;
  bool log(const Commit& commit) override;
  void write(Metadata::Batch& batch) override { commits_.write(batch); }
  [[nodiscard]] bool keeps_blocks() const override { return is_in_streak_; }
  [[nodiscard]] bool syncs_disks() const override { return true; }

 private:
  [[nodiscard]] bool may_log(const Commit& commit) const;

  LocalCommits commits_;
  Headroom& headroom_;
  const unsigned streak_;
  unsigned small_commits_in_a_row_ = 0;
  std::atomic<bool> is_in_streak_ = false;
};

}  // namespace slade
