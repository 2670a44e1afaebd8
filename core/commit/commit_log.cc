#include "core/commit/commit_log.h"

#include <rocksdb/env.h>

#include "core/base/error.h"

namespace slade {
namespace {

constexpr std::size_t most_logged_batch_bytes = 32 * kib;

// No two records share a block, so a torn one cannot harm the one before.
std::uint64_t end_of_record(std::uint64_t offset, std::uint64_t length) {
  return offset + blocks_covering(length) * block_bytes;
}

}  // namespace

CommitLog::CommitLog(rocksdb::Env& environment, const std::string& directory, std::uint64_t bytes)
    : environment_(environment), directory_(directory), path_(directory + "/small-commits"), bytes_(bytes) {}

CommitLog::~CommitLog() = default;

bool CommitLog::exists() const {
  return !environment_.FileExists(path_).IsNotFound();
}

std::vector<CommitLog::Entry> CommitLog::read(format::LogPosition applied) const {
  std::vector<Entry> entries;
  if (!exists()) return entries;
  std::string contents;
  const rocksdb::Status status = rocksdb::ReadFileToString(&environment_, path_, &contents);
  if (!status.ok()) throw Error(EIO, "cannot read the pool's metadata: {}", status.ToString());
  for (format::LogPosition at{applied.generation}; at.offset < contents.size();) {
    const std::string_view rest = std::string_view(contents).substr(at.offset);
    std::optional<format::CommitRecord> record = format::decode_commit(at, rest);
    if (!record && at.offset >= applied.offset) break;
    const std::uint64_t end =
        end_of_record(at.offset, record ? *format::commit_length(at, rest) : block_bytes);
    if (record) entries.push_back({std::move(*record), at.offset, end});
    at.offset = end;
  }
  return entries;
}

// Block by block: after one large write, the page cache would write back far more than a record each time.
bool CommitLog::create() {
  std::unique_ptr<rocksdb::RandomRWFile> file;
  std::unique_ptr<rocksdb::Directory> directory;
  bool is_good = rocksdb::WriteStringToFile(&environment_, "", path_).ok() &&
                 environment_.NewRandomRWFile(path_, &file, {}).ok();
  const std::string zeros(block_bytes, '\0');
  for (std::uint64_t offset = 0; is_good && offset < bytes_; offset += block_bytes)
    is_good = file->Write(offset, zeros).ok();
  is_good = is_good && file->Sync().ok() && environment_.NewDirectory(directory_, &directory).ok() &&
            directory->Fsync().ok();
  is_good ? void(file_ = std::move(file)) : remove();
  return is_good;
}

std::optional<std::uint64_t> CommitLog::append(format::LogPosition position, std::string_view batch,
                                               const std::vector<format::LoggedBlock>& blocks) {
  if (batch.size() > most_logged_batch_bytes) return std::nullopt;
  std::string bytes = format::encode_commit(position, batch, blocks);
  const std::uint64_t end = end_of_record(position.offset, bytes.size());
  if (end > bytes_ || (!file_ && !create())) return std::nullopt;
  bytes.resize(end - position.offset);
  rocksdb::Status status = file_->Write(position.offset, bytes);
  if (status.ok()) status = file_->Sync();
  if (!status.ok())
    throw Error(status.IsNoSpace() ? ENOSPC : EIO, "cannot write the pool's metadata: {}", status.ToString());
  return end;
}

void CommitLog::remove() {
  file_.reset();
  environment_.DeleteFile(path_).PermitUncheckedError();
}

}  // namespace slade
