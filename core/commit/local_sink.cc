#include "core/commit/local_sink.h"

#include "core/commit/logged_blocks.h"

namespace slade {

LocalSink::LocalSink(Metadata& metadata, DeviceSet& devices, Headroom& headroom, SmallCommitOptions options,
                     std::shared_ptr<DeviceOpener> opener, Reactor& reactor)
    : commits_(metadata, options.log_bytes, std::move(opener)), headroom_(headroom), streak_(options.streak) {
  finish_logged_commits(commits_, devices, reactor);
}

// A recovery writes logged blocks again, so no space may be freed while the log has any. It also needs the
// devices to be known beforehand.
bool LocalSink::may_log(const Commit& commit) const {
  return is_in_streak_ && commit.few_blocks != nullptr && !commit.frees_space && !commit.changes_devices &&
         !headroom_.find_shortage();
}

Task<bool> LocalSink::submit(const Commit& commit) {
  if (!may_log(commit)) co_return false;
  co_return co_await commits_.submit_small(commit.batch, *commit.few_blocks);
}

bool LocalSink::log(const Commit& commit) {
  return may_log(commit) && commits_.write_small(commit.batch, *commit.few_blocks);
}

void LocalSink::commit(const Commit& commit, const std::function<void()>& sync_data) {
  // An idle commit is never small, and so empties the log. So does a move's, but the streak goes on after it.
  small_commits_in_a_row_ =
      commit.ends_streak ? 0 : small_commits_in_a_row_ + (commit.few_blocks != nullptr ? 1 : 0);
  is_in_streak_ = small_commits_in_a_row_ >= streak_;
  if (commit.is_durable) return commits_.apply_small(commit.batch);
  sync_data();
  if (!commit.batch.empty() || commits_.has_small_commits()) commits_.write(commit.batch);
}

}  // namespace slade
