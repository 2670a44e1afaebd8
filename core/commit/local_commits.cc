#include "core/commit/local_commits.h"

#include <random>
#include <utility>

#include "core/base/error.h"

namespace slade {
namespace {

// The log is not erased, so guests' blocks lie where the next record is looked for. They must not be able to
// guess its header.
format::LogPosition new_generation() {
  thread_local std::random_device source;
  return {std::uint64_t{source()} << 32 | source()};
}

}  // namespace

LocalCommits::LocalCommits(Metadata& metadata, std::uint64_t log_bytes, std::shared_ptr<DeviceOpener> opener)
    : metadata_(metadata),
      log_(metadata.environment(), metadata.directory(), log_bytes, std::move(opener)),
      last_commit_(metadata.environment(), metadata.directory()) {
  try {
    if (const std::optional<std::string> position = metadata_.get(format::commit_log_key()))
      position_ = format::decode_log_position(*position);
    left_over_ = log_.read(position_);
  } catch (const Error& error) {
    metadata_.forgo_closing_flush();
    // An audit goes on past damage.
    if (!error.is(Cause::damage) || metadata_.mode() != Metadata::Mode::inspect) throw;
    has_unreadable_log_ = log_.exists();
  }
}

LocalCommits::~LocalCommits() {
  if (metadata_.flushes_on_closing() && !has_small_commits()) log_.remove();
}

bool LocalCommits::has_lost_commits() const {
  std::uint64_t sequence = metadata_.last_sequence();
  std::uint64_t end = 0;
  for (const CommitLog::Entry& entry : left_over_) {
    if (entry.start != std::exchange(end, entry.end)) return true;
    if (end > position_.offset) sequence += Metadata::Batch::count_changes(entry.record.batch) + 1;
  }
  return has_unreadable_log_ || last_commit_.read() > sequence || end < position_.offset;
}

void LocalCommits::write(Metadata::Batch& batch) {
  // Always, so that a record can be replayed only on the very commit that it followed.
  const format::LogPosition next = new_generation();
  batch.put(format::commit_log_key(), format::encode(next));
  metadata_.write(batch);
  position_ = next;
  left_over_.clear();
  last_commit_.write(metadata_.last_sequence());
}

bool LocalCommits::write_small(const Metadata::Batch& batch, const std::vector<format::LoggedBlock>& blocks) {
  std::optional<std::uint64_t> end;
  try {
    end = log_.append(position_, batch.encoded(), blocks);
  } catch (const Error&) {
    metadata_.forgo_closing_flush();
    throw;
  }
  position_.offset = end.value_or(position_.offset);
  return end.has_value();
}

Task<bool> LocalCommits::submit_small(const Metadata::Batch& batch,
                                      const std::vector<format::LoggedBlock>& blocks) {
  std::optional<std::uint64_t> end;
  try {
    end = co_await log_.submit(position_, batch.encoded(), blocks);
  } catch (const Error&) {
    metadata_.forgo_closing_flush();
    throw;
  }
  position_.offset = end.value_or(position_.offset);
  co_return end.has_value();
}

void LocalCommits::apply_small(Metadata::Batch& batch) {
  batch.put(format::commit_log_key(), format::encode(position_));
  metadata_.write(batch, Metadata::Write::unsynced);
  last_commit_.write(metadata_.last_sequence());
}

void LocalCommits::recover(const Restore& restore) {
  if (!has_small_commits()) return;
  std::vector<format::LoggedBlock> blocks;
  for (const CommitLog::Entry& entry : left_over_)
    blocks.insert(blocks.end(), entry.record.blocks.begin(), entry.record.blocks.end());
  // As one batch with the change of generation, or a crash could leave the database ahead of a record whose
  // own sync never ended.
  Metadata::Batch all(metadata_);
  restore(blocks, all);
  for (const CommitLog::Entry& entry : left_over_) {
    if (entry.end <= position_.offset) continue;
    all.add_encoded(entry.record.batch);
    // This keeps the sequence number level with the file of the last commit.
    all.put(format::commit_log_key(), format::encode(position_));
  }
  write(all);
}

}  // namespace slade
