#include "core/io/disk_space.h"

#include <fcntl.h>
#include <sys/stat.h>

#include "core/io/file_descriptor.h"
#include "core/io/files.h"

namespace slade {

DiskSpace::Figures DiskSpace::under(const std::filesystem::path& path) const {
  std::error_code failure;
  const std::filesystem::space_info space = std::filesystem::space(path, failure);
  return failure ? Figures() : Figures{space.capacity, space.available};
}

std::optional<std::uint64_t> DiskSpace::source_of(const std::filesystem::path& path) const {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0 || (!S_ISDIR(status.st_mode) && !is_sparse_file(path)))
    return std::nullopt;
  return status.st_dev;
}

std::uint64_t DiskSpace::taken_by(const std::filesystem::path& path) const {
  return allocated_bytes(path);
}

void DiskSpace::set_aside(const std::filesystem::path& file, std::uint64_t bytes) {
  std::error_code ignored;
  if (bytes == 0) {
    std::filesystem::remove(file, ignored);
  } else if (bytes < taken_by(file)) {
    std::filesystem::resize_file(file, bytes, ignored);
  } else if (const FileDescriptor opened(open(file.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0600)); opened) {
    fallocate(opened.get(), 0, 0, static_cast<off_t>(bytes));
  }
}

}  // namespace slade
