// RocksDB's view of a Machine. All files are in one directory, so only their last names count.

#include <rocksdb/env.h>
#include <rocksdb/file_system.h>

#include "tests/simulator/machine.h"

namespace slade::test {
namespace {

using rocksdb::FileOptions;
using rocksdb::IOStatus;
using rocksdb::Slice;
using Io = Machine::Io;
using Options = const rocksdb::IOOptions&;
using Debug = rocksdb::IODebugContext*;

IOStatus status_of(int failure) {
  if (failure == 0) return IOStatus::OK();
  if (failure == ENOENT) return IOStatus::PathNotFound("simulated");
  return failure == ENOSPC ? IOStatus::NoSpace("simulated") : IOStatus::IOError("simulated");
}

std::string last_name(const std::string& path) {
  return path.substr(path.rfind('/') + 1);
}

struct OpenFile {
  Machine& machine;
  Machine::FilePtr file;

  IOStatus read(std::uint64_t offset, std::size_t count, Slice* result, char* scratch) const {
    return status_of(machine.perform(Io::file_read, [&](int failure) {
      const std::string& contents = file->contents();
      *result = {scratch,
                 failure == 0 && offset < contents.size() ? contents.copy(scratch, count, offset) : 0};
    }));
  }
  [[nodiscard]] IOStatus write(std::uint64_t offset, const Slice& data) const {
    return status_of(machine.write(Io::file_write, *file, offset, data.ToStringView(), [&](int failure) {
      return failure == 0 ? data.size() : machine.random_below(data.size() + 1);
    }));
  }
  [[nodiscard]] IOStatus sync() const { return status_of(machine.sync(Io::file_sync, *file)); }
};

class SequentialFile final : public rocksdb::FSSequentialFile {
 public:
  explicit SequentialFile(OpenFile open) : open_(std::move(open)) {}
  IOStatus Read(std::size_t count, Options, Slice* result, char* scratch, Debug) override {
    IOStatus status = open_.read(position_, count, result, scratch);
    position_ += result->size();
    return status;
  }
  IOStatus Skip(std::uint64_t count) override {
    position_ += count;
    return IOStatus::OK();
  }

 private:
  OpenFile open_;
  std::uint64_t position_ = 0;
};

class RandomAccessFile final : public rocksdb::FSRandomAccessFile {
 public:
  explicit RandomAccessFile(OpenFile open) : open_(std::move(open)) {}
  IOStatus Read(std::uint64_t offset, std::size_t count, Options, Slice* result, char* scratch,
                Debug) const override {
    return open_.read(offset, count, result, scratch);
  }

 private:
  OpenFile open_;
};

class WritableFile final : public rocksdb::FSWritableFile {
 public:
  explicit WritableFile(OpenFile open) : open_(std::move(open)) {}
  using FSWritableFile::Append;
  IOStatus Append(const Slice& data, Options, Debug) override {
    size_ += data.size();
    return open_.write(size_ - data.size(), data);
  }
  IOStatus Close(Options, Debug) override { return IOStatus::OK(); }
  IOStatus Flush(Options, Debug) override { return IOStatus::OK(); }
  IOStatus Sync(Options, Debug) override { return open_.sync(); }
  std::uint64_t GetFileSize(Options, Debug) override { return size_; }

 private:
  OpenFile open_;
  std::uint64_t size_ = 0;
};

class RandomRwFile final : public rocksdb::FSRandomRWFile {
 public:
  explicit RandomRwFile(OpenFile open) : open_(std::move(open)) {}
  IOStatus Write(std::uint64_t offset, const Slice& data, Options, Debug) override {
    return open_.write(offset, data);
  }
  IOStatus Read(std::uint64_t offset, std::size_t count, Options, Slice* result, char* scratch,
                Debug) const override {
    return open_.read(offset, count, result, scratch);
  }
  IOStatus Close(Options, Debug) override { return IOStatus::OK(); }
  IOStatus Flush(Options, Debug) override { return IOStatus::OK(); }
  IOStatus Sync(Options, Debug) override { return open_.sync(); }

 private:
  OpenFile open_;
};

class Directory final : public rocksdb::FSDirectory {
 public:
  explicit Directory(Machine& machine) : machine_(machine) {}
  IOStatus Fsync(Options, Debug) override {
    return status_of(machine_.perform(Io::file_sync, [&](int failure) {
      if (failure == 0) machine_.sync_names();
    }));
  }
  IOStatus Close(Options, Debug) override { return IOStatus::OK(); }

 private:
  Machine& machine_;
};

class SimulatedFileSystem final : public rocksdb::FileSystem {
 public:
  explicit SimulatedFileSystem(Machine& machine) : machine_(machine) {}
  [[nodiscard]] const char* Name() const override { return "simulated"; }
  using Path = const std::string&;

  IOStatus NewSequentialFile(Path path, const FileOptions&,
                             std::unique_ptr<rocksdb::FSSequentialFile>* opened, Debug) override {
    return open<SequentialFile>(path, opened);
  }
  IOStatus NewRandomAccessFile(Path path, const FileOptions&,
                               std::unique_ptr<rocksdb::FSRandomAccessFile>* opened, Debug) override {
    return open<RandomAccessFile>(path, opened);
  }
  IOStatus NewRandomRWFile(Path path, const FileOptions&, std::unique_ptr<rocksdb::FSRandomRWFile>* opened,
                           Debug) override {
    return open<RandomRwFile>(path, opened);
  }
  IOStatus NewWritableFile(Path path, const FileOptions&, std::unique_ptr<rocksdb::FSWritableFile>* opened,
                           Debug) override {
    const IOStatus status = change({{last_name(path), std::make_shared<SimulatedFile>()}});
    return status.ok() ? open<WritableFile>(path, opened) : status;
  }
  IOStatus NewDirectory(Path, Options, std::unique_ptr<rocksdb::FSDirectory>* opened, Debug) override {
    *opened = std::make_unique<Directory>(machine_);
    return IOStatus::OK();
  }

  IOStatus DeleteFile(Path path, Options, Debug) override {
    return find(path) ? change({{last_name(path), nullptr}}) : status_of(ENOENT);
  }
  IOStatus RenameFile(Path from, Path to, Options, Debug) override {
    const Machine::FilePtr file = find(from);
    return file ? change({{last_name(from), nullptr}, {last_name(to), file}}) : status_of(ENOENT);
  }

  IOStatus FileExists(Path path, Options, Debug) override {
    return find(path) || last_name(path) == "metadata" ? IOStatus::OK() : IOStatus::NotFound();
  }
  IOStatus GetChildren(Path, Options, std::vector<std::string>* names, Debug) override {
    names->clear();
    machine_.inspect([&] {
      for (const auto& [name, file] : machine_.files()) names->push_back(name);
    });
    return IOStatus::OK();
  }
  IOStatus GetFileSize(Path path, Options, std::uint64_t* size, Debug) override {
    const Machine::FilePtr file = find(path);
    machine_.inspect([&] { *size = file ? file->contents().size() : 0; });
    return status_of(file ? 0 : ENOENT);
  }
  // With this RocksDB tries to recover from ENOSPC, as it does on a real file system.
  IOStatus GetFreeSpace(Path, Options, std::uint64_t* bytes, Debug) override {
    *bytes = machine_.space().available;
    return IOStatus::OK();
  }
  IOStatus GetFileModificationTime(Path, Options, std::uint64_t* time, Debug) override {
    *time = 0;
    return IOStatus::OK();
  }
  IOStatus GetAbsolutePath(Path path, Options, std::string* absolute, Debug) override {
    *absolute = path;
    return IOStatus::OK();
  }
  IOStatus LockFile(Path, Options, rocksdb::FileLock** lock, Debug) override {
    *lock = &lock_;
    return IOStatus::OK();
  }
  IOStatus UnlockFile(rocksdb::FileLock*, Options, Debug) override { return IOStatus::OK(); }
  IOStatus CreateDir(Path, Options, Debug) override { return IOStatus::OK(); }
  IOStatus CreateDirIfMissing(Path, Options, Debug) override { return IOStatus::OK(); }
  IOStatus DeleteDir(Path, Options, Debug) override { return IOStatus::OK(); }
  IOStatus GetTestDirectory(Options, std::string*, Debug) override { return IOStatus::NotSupported(); }
  IOStatus IsDirectory(Path, Options, bool*, Debug) override { return IOStatus::NotSupported(); }

 private:
  [[nodiscard]] Machine::FilePtr find(Path path) const {
    Machine::FilePtr file;
    machine_.inspect([&] {
      if (const auto found = machine_.files().find(last_name(path)); found != machine_.files().end())
        file = found->second;
    });
    return file;
  }

  template <class File, class Base>
  IOStatus open(Path path, std::unique_ptr<Base>* opened) {
    const Machine::FilePtr file = find(path);
    if (file) *opened = std::make_unique<File>(OpenFile{machine_, file});
    return status_of(file ? 0 : ENOENT);
  }

  IOStatus change(const Machine::Naming& naming) {
    return status_of(machine_.perform(Io::naming, [&](int failure) {
      if (failure == 0) machine_.change_names(naming);
    }));
  }

  Machine& machine_;
  rocksdb::FileLock lock_;
};

}  // namespace

std::unique_ptr<rocksdb::Env> make_environment(Machine& machine) {
  return rocksdb::NewCompositeEnv(std::make_shared<SimulatedFileSystem>(machine));
}

}  // namespace slade::test
