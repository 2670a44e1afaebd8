#include "core/device/pool_files.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <fstream>
#include <vector>

#include "core/base/error.h"
#include "core/base/units.h"
#include "core/device/pool_directory.h"
#include "core/format/redo_layout.h"

namespace slade {
namespace {

namespace fs = std::filesystem;

[[noreturn]] void refuse_part(const fs::path& path, const std::string& what) {
  throw Error(EPERM, "will not write to {}: it is {}", path.string(), what);
}

bool is_own_name(std::string_view name) {
  return std::ranges::any_of(PoolDirectory::own_names, [name](std::string_view own) {
    if (!name.starts_with(own)) return false;
    const std::string_view ending = name.substr(own.size());
    return ending.empty() || ending == ".tmp" || ending == ".copy" || ending == ".new" ||
           ending == ".new.tmp" || ending.starts_with(".before-repair-");
  });
}

bool is_pool(const fs::path& directory) {
  std::error_code ignored;
  return fs::exists(directory / "identity", ignored) && fs::exists(directory / "metadata", ignored);
}

// `file` has no links in it, but perhaps its last name.
std::optional<std::string> role_by_name(const fs::path& file, const fs::path& pool) {
  std::error_code ignored;
  if (file.empty()) return std::nullopt;
  if (file.filename().native().starts_with(format::redo_file_prefix)) return "a pool's redo log";
  // The metadata may be mounted or linked from anywhere.
  if (fs::exists(file.parent_path() / "last-commit", ignored) &&
      fs::exists(file.parent_path() / "CURRENT", ignored))
    return "among a pool's metadata";
  for (fs::path part = file; part.has_relative_path(); part = part.parent_path()) {
    const fs::path above = part.parent_path();
    const bool is_kept = part.filename() == PoolDirectory::built_in_store
                             ? is_pool(above) && fs::exists(fs::symlink_status(part, ignored))
                             : is_own_name(part.filename().native()) &&
                                   (is_pool(above) || fs::equivalent(above, pool, ignored));
    if (is_kept) return "part of the pool in " + above.string();
  }
  return std::nullopt;
}

bool has_hard_link_in(const fs::path& pool, const fs::path& file) {
  std::error_code ignored;
  if (!fs::is_regular_file(file, ignored) || fs::hard_link_count(file, ignored) < 2) return false;
  for (const fs::path& directory : {pool, pool / "metadata"}) {
    for (const fs::path& other : fs::directory_iterator(directory, ignored)) {
      if (fs::equivalent(other, file, ignored) && role_by_name(other, pool)) return true;
    }
  }
  return false;
}

bool is_label(std::span<const std::byte> start) {
  try {
    return start.size() >= block_bytes && format::decode_label(start);
  } catch (const Error&) {
    return true;
  }
}

bool has_label(const fs::path& path) {
  std::error_code ignored;
  if (!fs::is_regular_file(path, ignored) && !fs::is_block_file(path, ignored)) return false;
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  std::array<std::byte, block_bytes> start{};
  return pread(file.get(), start.data(), start.size(), 0) > 0 && is_label(start);
}

// Empty unless it is a block device.
fs::path in_sysfs(const fs::path& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0 || !S_ISBLK(status.st_mode)) return {};
  std::error_code ignored;
  return fs::canonical(fmt::format("/sys/dev/block/{}:{}", major(status.st_rdev), minor(status.st_rdev)),
                       ignored);
}

fs::path backing_file_of(const fs::path& sysfs) {
  std::string name;
  std::getline(std::ifstream(sysfs / "loop/backing_file"), name);
  return name;
}

// The disk of a partition, or the file of a loop device. Empty for anything else.
fs::path what_is_under(const fs::path& path) {
  const fs::path sysfs = in_sysfs(path);
  std::error_code ignored;
  if (sysfs.empty()) return {};
  return fs::exists(sysfs / "partition", ignored) ? "/dev" / sysfs.parent_path().filename()
                                                  : backing_file_of(sysfs);
}

bool is_or_lies_on(const fs::path& upper, const fs::path& lower) {
  std::error_code ignored;
  const fs::path own = in_sysfs(lower);
  for (fs::path each = upper; !each.empty(); each = what_is_under(each)) {
    if (own.empty() ? fs::equivalent(each, lower, ignored) : in_sysfs(each) == own) return true;
  }
  return false;
}

std::optional<fs::path> find_device_over(const fs::path& path) {
  std::error_code ignored;
  for (const fs::path& sysfs : fs::directory_iterator("/sys/class/block", ignored)) {
    fs::path device = "/dev" / sysfs.filename();
    if (is_or_lies_on(what_is_under(device), path) && has_label(device)) return device;
  }
  return std::nullopt;
}

constexpr const char* labelled =
    "a device of a SLADE pool; if that pool is gone, zero the device's first MiB";

}  // namespace

void require_apart_from_pools(const fs::path& path, const fs::path& pool) {
  std::error_code ignored;
  for (fs::path each = fs::absolute(path); !each.empty(); each = what_is_under(each)) {
    for (const fs::path& name : {fs::weakly_canonical(each.parent_path(), ignored) / each.filename(),
                                 fs::weakly_canonical(each, ignored)}) {
      if (const std::optional<std::string> role = role_by_name(name, pool)) refuse_part(path, *role);
    }
    if (has_hard_link_in(pool, each)) refuse_part(path, "part of the pool in " + pool.string());
    if (each != fs::absolute(path) && has_label(each))
      refuse_part(path, fmt::format("part of {}, {}", each.string(), labelled));
  }
  if (const std::optional<fs::path> device = find_device_over(path))
    refuse_part(path, fmt::format("what holds {}, {}", device->string(), labelled));
}

bool share_storage(const fs::path& one, const fs::path& other) {
  return is_or_lies_on(one, other) || is_or_lies_on(other, one);
}

void require_no_label(const fs::path& path) {
  if (has_label(path)) refuse_part(path, labelled);
}

void require_no_label(const std::string& name, std::span<const std::byte> start) {
  if (is_label(start)) refuse_part(name, labelled);
}

}  // namespace slade
