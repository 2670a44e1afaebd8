#include "core/io/files.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include <array>
#include <thread>

#include "core/base/error.h"
#include "core/io/file_descriptor.h"

namespace slade {

std::string read_file(const std::filesystem::path& path) {
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) throw Error::system(errno, "cannot open {}", path.string());
  std::string contents;
  std::array<char, 4096> piece{};
  for (;;) {
    const ssize_t count = read(file.get(), piece.data(), piece.size());
    if (count < 0) throw Error::system(errno, "cannot read {}", path.string());
    if (count == 0) return contents;
    contents.append(piece.data(), static_cast<std::size_t>(count));
  }
}

void replace_file(const std::filesystem::path& path, std::string_view contents) {
  const std::string temporary = path.string() + ".tmp";
  const FileDescriptor file(open(temporary.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0640));
  if (!file) throw Error::system(errno, "cannot create {}", temporary);
  while (!contents.empty()) {
    const ssize_t count = write(file.get(), contents.data(), contents.size());
    if (count < 0) throw Error::system(errno, "cannot write {}", temporary);
    contents.remove_prefix(static_cast<std::size_t>(count));
  }
  if (fsync(file.get()) != 0) throw Error::system(errno, "cannot sync {}", temporary);
  rename_durably(temporary, path);
}

void rename_durably(const std::filesystem::path& from, const std::filesystem::path& to) {
  if (rename(from.c_str(), to.c_str()) != 0) throw Error::system(errno, "cannot rename {}", from.string());
  sync_directory(to.parent_path());
}

void sync_directory(const std::filesystem::path& directory) {
  const FileDescriptor file(open(directory.empty() ? "." : directory.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file || fsync(file.get()) != 0) throw Error::system(errno, "cannot sync {}", directory.string());
}

bool claim_patiently(const std::function<bool()>& claim) {
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::seconds(3);
  while (!claim()) {
    if (std::chrono::steady_clock::now() > deadline) return false;
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
  return true;
}

void copy_ownership(const std::filesystem::path& model, const std::filesystem::path& directory) {
  struct stat status {};
  if (stat(model.c_str(), &status) != 0) throw Error::system(errno, "cannot examine {}", model.string());
  const auto give = [&](const std::filesystem::path& path) {
    if (lchown(path.c_str(), status.st_uid, status.st_gid) != 0 && errno != EPERM) {
      throw Error::system(errno, "cannot change the owner of {}", path.string());
    }
  };
  for (const auto& entry : std::filesystem::directory_iterator(directory)) give(entry.path());
  give(directory);
  chmod(directory.c_str(), status.st_mode & 07777);
}

std::uint64_t available_bytes(const std::filesystem::path& path) {
  struct statvfs status {};
  if (statvfs(path.c_str(), &status) != 0) {
    throw Error::system(errno, "cannot find the free space of {}", path.string());
  }
  return std::uint64_t{status.f_bavail} * status.f_frsize;
}

bool is_sparse_file(const std::filesystem::path& path) {
  std::error_code failure;
  const std::uint64_t size = std::filesystem::file_size(path, failure);
  return !failure && (size == 0 || allocated_bytes(path) < size);
}

std::uint64_t allocated_bytes(const std::filesystem::path& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0) return 0;
  if (!S_ISDIR(status.st_mode)) return static_cast<std::uint64_t>(status.st_blocks) * 512;
  std::uint64_t total = 0;
  std::error_code ignored;
  for (const auto& entry : std::filesystem::directory_iterator(path, ignored)) {
    if (stat(entry.path().c_str(), &status) == 0) total += static_cast<std::uint64_t>(status.st_blocks) * 512;
  }
  return total;
}

}  // namespace slade
