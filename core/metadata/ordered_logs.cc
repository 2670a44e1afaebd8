#include "core/metadata/ordered_logs.h"

#include <rocksdb/env.h>
#include <rocksdb/file_system.h>

#include <algorithm>
#include <atomic>
#include <span>

#include "core/base/mutex.h"

namespace slade {
namespace {

// A log is read in blocks. Each holds records, whose headers are a checksum, a length and a type. RocksDB
// takes a header of zeros for padding, and goes on at the next block. This makes it a damaged record instead,
// at which replay stops.
class LogReader final : public rocksdb::FSSequentialFileOwnerWrapper {
 public:
  using FSSequentialFileOwnerWrapper::FSSequentialFileOwnerWrapper;

  rocksdb::IOStatus Read(std::size_t count, const rocksdb::IOOptions& options, rocksdb::Slice* result,
                         char* scratch, rocksdb::IODebugContext* debug) override {
    rocksdb::IOStatus status = target()->Read(count, options, result, scratch, debug);
    // A checkpoint copies logs, in other pieces.
    is_replay_ = is_replay_ && count == log_block_bytes;
    if (status.ok() && is_replay_ && result->data() == scratch) spoil_hole({scratch, result->size()});
    return status;
  }

 private:
  static constexpr std::size_t log_block_bytes = std::size_t{32} * 1024;
  static constexpr std::size_t header_bytes = 7;
  static constexpr char whole_record = 1;

  static void spoil_hole(std::span<char> block) {
    for (std::size_t at = 0; at + header_bytes <= block.size();) {
      const std::span<char> header = block.subspan(at, header_bytes);
      const std::size_t length = static_cast<unsigned char>(header[4]) | static_cast<unsigned char>(header[5])
                                                                             << 8;
      if (length == 0 && header[6] == 0) {
        std::fill(header.begin(), header.end(), 0);
        header[6] = whole_record;
        return;
      }
      at += header_bytes + length;
    }
  }

  bool is_replay_ = true;
};

struct LogState {
  std::atomic<bool> is_durable = false;
  std::atomic<bool> has_failed = false;  // and so may have a torn end, or a hole
};

// RocksDB syncs a finished log again, from two threads. If that fails for one, it asserts in the other. So a
// log that is known to be durable reports success.
class LogWriter final : public rocksdb::FSWritableFileOwnerWrapper {
 public:
  LogWriter(std::unique_ptr<rocksdb::FSWritableFile> file, std::shared_ptr<LogState> state)
      : FSWritableFileOwnerWrapper(std::move(file)), state_(std::move(state)) {}

  rocksdb::IOStatus Append(const rocksdb::Slice& data, const rocksdb::IOOptions& options,
                           rocksdb::IODebugContext* debug) override {
    state_->is_durable = false;
    return note(target()->Append(data, options, debug));
  }
  rocksdb::IOStatus Append(const rocksdb::Slice& data, const rocksdb::IOOptions& options,
                           const rocksdb::DataVerificationInfo& /*checksum*/,
                           rocksdb::IODebugContext* debug) override {
    return Append(data, options, debug);
  }
  rocksdb::IOStatus Sync(const rocksdb::IOOptions& options, rocksdb::IODebugContext* debug) override {
    return state_->is_durable ? rocksdb::IOStatus::OK() : note(target()->Sync(options, debug));
  }

 private:
  rocksdb::IOStatus note(rocksdb::IOStatus status) {
    if (!status.ok()) state_->has_failed = true;
    return status;
  }

  std::shared_ptr<LogState> state_;
};

class OrderedLogs final : public rocksdb::FileSystemWrapper {
 public:
  using FileSystemWrapper::FileSystemWrapper;
  [[nodiscard]] const char* Name() const override { return "slade.ordered-logs"; }

  rocksdb::IOStatus NewWritableFile(const std::string& path, const rocksdb::FileOptions& options,
                                    std::unique_ptr<rocksdb::FSWritableFile>* opened,
                                    rocksdb::IODebugContext* debug) override {
    if (!path.ends_with(".log")) return target()->NewWritableFile(path, options, opened, debug);
    const Lock lock(mutex_);
    if (failure_.ok() && !last_log_.empty()) failure_ = sync_last_log();
    if (!failure_.ok()) return failure_;
    rocksdb::IOStatus status = target()->NewWritableFile(path, options, opened, debug);
    if (!status.ok()) return status;
    if (last_state_) last_state_->is_durable = true;
    last_log_ = path;
    last_state_ = std::make_shared<LogState>();
    *opened = std::make_unique<LogWriter>(std::move(*opened), last_state_);
    return status;
  }

  rocksdb::IOStatus NewSequentialFile(const std::string& path, const rocksdb::FileOptions& options,
                                      std::unique_ptr<rocksdb::FSSequentialFile>* opened,
                                      rocksdb::IODebugContext* debug) override {
    rocksdb::IOStatus status = target()->NewSequentialFile(path, options, opened, debug);
    if (status.ok() && path.ends_with(".log")) *opened = std::make_unique<LogReader>(std::move(*opened));
    return status;
  }

 private:
  rocksdb::IOStatus sync_last_log() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    // RocksDB does not open a database in which a family has been flushed past a torn log.
    if (last_state_->has_failed)
      return rocksdb::IOStatus::IOError(last_log_, "a write or sync of it has failed");
    std::unique_ptr<rocksdb::FSRandomRWFile> file;
    std::unique_ptr<rocksdb::FSDirectory> directory;
    rocksdb::IOStatus status = target()->NewRandomRWFile(last_log_, {}, &file, nullptr);
    if (status.IsPathNotFound()) return rocksdb::IOStatus::OK();
    if (status.ok()) status = file->Sync({}, nullptr);
    if (status.ok())
      status = target()->NewDirectory(last_log_.substr(0, last_log_.rfind('/')), {}, &directory, nullptr);
    return status.ok() ? directory->Fsync({}, nullptr) : status;
  }

  Mutex mutex_;
  std::string last_log_ ABSL_GUARDED_BY(mutex_);
  std::shared_ptr<LogState> last_state_ ABSL_GUARDED_BY(mutex_);
  rocksdb::IOStatus failure_ ABSL_GUARDED_BY(mutex_);  // a failed sync must not be tried again
};

}  // namespace

std::unique_ptr<rocksdb::Env> with_ordered_logs(rocksdb::Env& base) {
  return rocksdb::NewCompositeEnv(std::make_shared<OrderedLogs>(base.GetFileSystem()));
}

}  // namespace slade
