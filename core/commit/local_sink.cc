#include "core/commit/local_sink.h"

#include "core/commit/logged_blocks.h"

namespace slade {

LocalSink::LocalSink(Metadata& metadata, const DeviceSet& devices, Headroom& headroom,
                     SmallCommitOptions options, Reactor& reactor)
    : commits_(metadata, options.log_bytes), headroom_(headroom), streak_(options.streak) {
  finish_logged_commits(commits_, devices, reactor);
}

void LocalSink::commit(const Commit& commit, const std::function<void()>& sync_data) {
  // An idle commit is never small, and so empties the log.
  small_commits_in_a_row_ = commit.few_blocks != nullptr ? small_commits_in_a_row_ + 1 : 0;
  is_in_streak_ = small_commits_in_a_row_ > streak_;
  // A recovery writes logged blocks again, so no space may be freed while the log has any. It also needs the
  // devices to be known beforehand.
  if (is_in_streak_ && !commit.frees_space && !commit.changes_devices && !headroom_.find_shortage() &&
      commits_.write_small(commit.batch, *commit.few_blocks))
    return;
  sync_data();
  if (!commit.batch.empty() || commits_.has_small_commits()) commits_.write(commit.batch);
}

}  // namespace slade
