#include "core/metadata/overlay_environment.h"

#include <rocksdb/env.h>
#include <rocksdb/file_system.h>

#include <set>

#include "core/base/mutex.h"

namespace slade {
namespace {

// It wraps the file system in memory, so that no call that is not named here can reach a real file.
class Overlay final : public rocksdb::FileSystemWrapper {
 public:
  using Status = rocksdb::IOStatus;
  using Path = const std::string&;
  using Options = const rocksdb::IOOptions&;
  using FileOptions = const rocksdb::FileOptions&;
  using Debug = rocksdb::IODebugContext*;

  explicit Overlay(std::unique_ptr<rocksdb::Env> memory)
      : FileSystemWrapper(memory->GetFileSystem()), memory_(std::move(memory)) {}
  [[nodiscard]] const char* Name() const override { return "slade.overlay"; }

  Status NewSequentialFile(Path path, FileOptions options, std::unique_ptr<rocksdb::FSSequentialFile>* opened,
                           Debug debug) override {
    return holder_of(path).NewSequentialFile(path, options, opened, debug);
  }
  Status NewRandomAccessFile(Path path, FileOptions options,
                             std::unique_ptr<rocksdb::FSRandomAccessFile>* opened, Debug debug) override {
    return holder_of(path).NewRandomAccessFile(path, options, opened, debug);
  }
  Status FileExists(Path path, Options options, Debug debug) override {
    return holder_of(path).FileExists(path, options, debug);
  }
  Status GetFileSize(Path path, Options options, std::uint64_t* size, Debug debug) override {
    return holder_of(path).GetFileSize(path, options, size, debug);
  }
  Status GetFileModificationTime(Path path, Options options, std::uint64_t* time, Debug debug) override {
    return holder_of(path).GetFileModificationTime(path, options, time, debug);
  }

  Status GetChildren(Path directory, Options options, std::vector<std::string>* names, Debug debug) override {
    Status status = real_->GetChildren(directory, options, names, debug);
    std::erase_if(*names, [&](Path name) { return &holder_of(directory + "/" + name) != real_.get(); });
    std::vector<std::string> changed;
    target()->GetChildren(directory, options, &changed, debug).PermitUncheckedError();
    names->insert(names->end(), changed.begin(), changed.end());
    return status;
  }
  Status GetChildrenFileAttributes(Path directory, Options options,
                                   std::vector<rocksdb::FileAttributes>* found, Debug debug) override {
    // NOLINTNEXTLINE(bugprone-parent-virtual-call): that one goes through the calls above.
    return FileSystem::GetChildrenFileAttributes(directory, options, found, debug);
  }

  Status DeleteFile(Path path, Options options, Debug debug) override {
    Status status = FileExists(path, options, debug);
    target()->DeleteFile(path, options, debug).PermitUncheckedError();
    const Lock lock(mutex_);
    deleted_.insert(path);
    return status;
  }

 private:
  rocksdb::FileSystem& holder_of(Path path) {
    const Lock lock(mutex_);
    return deleted_.contains(path) || target()->FileExists(path, {}, nullptr).ok() ? *target() : *real_;
  }

  const std::unique_ptr<rocksdb::Env> memory_;
  const std::shared_ptr<rocksdb::FileSystem> real_ = rocksdb::FileSystem::Default();
  Mutex mutex_;
  std::set<std::string> deleted_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace

std::shared_ptr<rocksdb::Env> make_overlay_environment() {
  std::unique_ptr<rocksdb::Env> memory(rocksdb::NewMemEnv(rocksdb::Env::Default()));
  return rocksdb::NewCompositeEnv(std::make_shared<Overlay>(std::move(memory)));
}

}  // namespace slade
