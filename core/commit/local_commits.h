#pragma once

#include <functional>

#include "core/commit/commit_log.h"
#include "core/commit/last_commit_file.h"
#include "core/metadata/metadata.h"

namespace slade {

// The commits of a local database. An ordinary one is a synced batch, and a small one a record in the commit
// log. One caller at a time. Every call but submit_small() blocks.
class LocalCommits {
 public:
  // Reads what the last run left. The other arguments are for a new commit log.
  explicit LocalCommits(Metadata& metadata, std::uint64_t log_bytes = 0,
                        std::shared_ptr<DeviceOpener> opener = {});
  ~LocalCommits();

  [[nodiscard]] Metadata& metadata() const { return metadata_; }
  // Whether commits that were once durable are gone. Opening the database for writing makes that final.
  [[nodiscard]] bool has_lost_commits() const;
  // Whether there have been any since the last write().
  [[nodiscard]] bool has_small_commits() const { return position_.offset > 0 || !left_over_.empty(); }

  // These four are durable when they return.
  // The blocks of all earlier small commits must be durable on their devices.
  void write(Metadata::Batch& batch);
  // Keeps the blocks with the batch, for one sync in all. False, with nothing done, if there is no room.
  // Otherwise apply_small() must be the next call.
  bool write_small(const Metadata::Batch& batch, const std::vector<format::LoggedBlock>& blocks);
  // The same, for a reactor.
  Task<bool> submit_small(const Metadata::Batch& batch, const std::vector<format::LoggedBlock>& blocks);
  // Finishes the small commits of the last run. `restore` must make their blocks durable, or put them in the
  // batch.
  using Restore = std::function<void(const std::vector<format::LoggedBlock>&, Metadata::Batch&)>;
  void recover(const Restore& restore);

  void apply_small(Metadata::Batch& batch);

 private:
  Metadata& metadata_;
  CommitLog log_;
  LastCommitFile last_commit_;
  format::LogPosition position_;             // after the last durable record
  std::vector<CommitLog::Entry> left_over_;  // by the last run
  bool has_unreadable_log_ = false;
};

}  // namespace slade
