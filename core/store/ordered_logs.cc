#include "core/store/ordered_logs.h"

#include <rocksdb/env.h>
#include <rocksdb/file_system.h>

#include <mutex>

namespace slade {
namespace {

class OrderedLogs final : public rocksdb::FileSystemWrapper {
 public:
  using FileSystemWrapper::FileSystemWrapper;
  [[nodiscard]] const char* Name() const override { return "slade.ordered-logs"; }

  rocksdb::IOStatus NewWritableFile(const std::string& path, const rocksdb::FileOptions& options,
                                    std::unique_ptr<rocksdb::FSWritableFile>* opened,
                                    rocksdb::IODebugContext* debug) override {
    if (path.ends_with(".log")) {
      const std::lock_guard lock(mutex_);
      if (failure_.ok() && !last_log_.empty()) failure_ = sync_last_log();
      if (!failure_.ok()) return failure_;
      last_log_ = path;
    }
    return target()->NewWritableFile(path, options, opened, debug);
  }

 private:
  rocksdb::IOStatus sync_last_log() {
    std::unique_ptr<rocksdb::FSRandomRWFile> file;
    const rocksdb::IOStatus status = target()->NewRandomRWFile(last_log_, {}, &file, nullptr);
    if (status.ok()) return file->Sync({}, nullptr);
    return status.IsPathNotFound() ? rocksdb::IOStatus::OK() : status;
  }

  std::mutex mutex_;
  std::string last_log_;
  rocksdb::IOStatus failure_;  // a failed sync must not be tried again
};

}  // namespace

std::unique_ptr<rocksdb::Env> with_ordered_logs(rocksdb::Env& base) {
  return rocksdb::NewCompositeEnv(std::make_shared<OrderedLogs>(base.GetFileSystem()));
}

}  // namespace slade
