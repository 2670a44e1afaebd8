#include "core/io/file_identity.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include <array>
#include <cstring>
#include <fstream>

#include "core/io/file_descriptor.h"

namespace slade {
namespace {

namespace fs = std::filesystem;

struct alignas(file_handle) HandleBytes : std::array<char, sizeof(file_handle) + MAX_HANDLE_SZ> {
  file_handle* get() { return reinterpret_cast<file_handle*>(data()); }
};

std::string first_word(const char* file) {
  std::string word;
  std::ifstream(file) >> word;
  return word;
}

// Handles start with this.
std::string file_system_of(const fs::path& path) {
  struct statvfs status {};
  return statvfs(path.c_str(), &status) == 0 && status.f_fsid != 0 ? fmt::format("{:016x}", status.f_fsid)
                                                                   : "";
}

}  // namespace

std::string lasting_identity(const fs::path& path) {
  struct statx status {};
  if (statx(AT_FDCWD, path.c_str(), 0, STATX_TYPE | STATX_INO | STATX_BTIME, &status) != 0 ||
      S_ISBLK(status.stx_mode))
    return {};
  return fmt::format("{:x}/{:x}.{:x}", status.stx_ino, status.stx_btime.tv_sec, status.stx_btime.tv_nsec);
}

std::string identity_in_this_boot(const fs::path& path) {
  return boot_id() + "/" + lasting_identity(path);
}

const std::string& boot_id() {
  static const std::string id = first_word("/proc/sys/kernel/random/boot_id");
  return id;
}

bool is_same_path(const std::filesystem::path& one, const std::filesystem::path& other) {
  std::error_code ignored;
  const std::filesystem::path resolved = std::filesystem::weakly_canonical(one, ignored);
  return one == other || std::filesystem::equivalent(one, other, ignored) ||
         (!resolved.empty() && resolved == std::filesystem::weakly_canonical(other, ignored));
}

std::string host_identity() {
  return first_word("/etc/machine-id").substr(0, 16) + "/" + first_word("/proc/sys/kernel/hostname");
}

FileTimes times_of(const fs::path& path) {
  struct statx status {};
  statx(AT_FDCWD, path.c_str(), 0, STATX_BTIME | STATX_MTIME, &status);
  const auto convert = [](statx_timestamp time) {
    return std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec);
  };
  return {convert(status.stx_btime), convert(status.stx_mtime)};
}

std::string handle_of(const fs::path& directory) {
  HandleBytes bytes{};
  bytes.get()->handle_bytes = MAX_HANDLE_SZ;
  int mount = 0;
  const std::string file_system = file_system_of(directory);
  if (file_system.empty() ||
      name_to_handle_at(AT_FDCWD, directory.c_str(), bytes.get(), &mount, AT_SYMLINK_FOLLOW) != 0)
    return {};
  return file_system + std::string(bytes.data(), sizeof(file_handle) + bytes.get()->handle_bytes);
}

FoundDirectory find_by_handle(const std::string& handle, const fs::path& last_seen) {
  std::error_code ignored;
  fs::path nearest = last_seen;
  while (nearest.has_relative_path() && !fs::is_directory(nearest, ignored)) nearest = nearest.parent_path();
  const std::string file_system = file_system_of(nearest);
  if (file_system.empty() || !handle.starts_with(file_system)) return {};
  HandleBytes bytes{};
  handle.copy(bytes.data(), bytes.size(), file_system.size());
  const FileDescriptor mount(open(nearest.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  const FileDescriptor found(open_by_handle_at(mount.get(), bytes.get(), O_PATH | O_CLOEXEC));
  if (!found) return {errno == ESTALE};
  if (struct stat status{}; fstat(found.get(), &status) == 0 && status.st_nlink == 0) return {true};
  return {false, fs::read_symlink(fmt::format("/proc/self/fd/{}", found.get()), ignored)};
}

}  // namespace slade
