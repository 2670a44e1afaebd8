#include "core/device/pool_directory.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <algorithm>
#include <random>

#include "core/base/error.h"
#include "core/base/log.h"
#include "core/io/files.h"

namespace slade {
namespace {

namespace fs = std::filesystem;

constexpr const char* identity_file = "identity";
constexpr const char* unfinished_identity_file = "identity.new";

format::PoolId random_id() {
  std::random_device source;
  return fmt::format("{:08x}{:08x}{:08x}{:08x}", source(), source(), source(), source());
}

void create_if_missing(const fs::path& path) {
  std::error_code failure;
  if (fs::exists(path, failure)) return;
  fs::create_directories(path.parent_path(), failure);
  if (mkdir(path.c_str(), 0750) != 0 && errno != EEXIST) {
    throw Error::system(errno, "cannot create the pool directory {}", path.string());
  }
  sync_directory(path.parent_path());
}

fs::path full_path(const fs::path& path) {
  const fs::path full = fs::absolute(path).lexically_normal();
  return full.has_filename() ? full : full.parent_path();
}

}  // namespace

PoolDirectory::PoolDirectory(const fs::path& path, std::span<const fs::path> device_paths)
    : path_(full_path(path)) {
  create_if_missing(path_);
  lock_ = FileDescriptor(open(path_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!lock_) throw Error::system(errno, "cannot open the pool directory {}", path_.string());
  if (!claim_patiently([this] { return flock(lock_.get(), LOCK_EX | LOCK_NB) == 0; })) {
    throw Error(EBUSY, "pool {} is in use: another sladed is already running on it, or a check",
                path_.string());
  }
  read_identity(device_paths);
}

PoolDirectory PoolDirectory::peek(const fs::path& path, std::span<const fs::path> device_paths) {
  PoolDirectory directory;
  directory.path_ = full_path(path);
  directory.read_identity(device_paths);
  return directory;
}

void PoolDirectory::read_identity(std::span<const fs::path> device_paths) {
  is_new_ = !holds_pool(path_);
  const fs::path identity = path_ / (is_new_ ? unfinished_identity_file : identity_file);
  if (!fs::exists(identity)) {
    if (fs::exists(path_)) require_empty(device_paths);
    id_ = random_id();
    return;
  }
  try {
    id_ = format::decode_identity(read_file(identity));
  } catch (const Error& error) {
    throw Error(error.code(), "cannot open pool {}: {}", path_.string(), error.what());
  }
}

bool PoolDirectory::holds_pool(const fs::path& path) {
  return fs::exists(path / identity_file);
}

bool PoolDirectory::has_twin_at(const fs::path& other) const {
  std::error_code ignored;
  if (!fs::is_regular_file(other / identity_file, ignored) || fs::equivalent(other, path_, ignored))
    return false;
  try {
    return format::decode_identity(read_file(other / identity_file)) == id_;
  } catch (const Error& error) {
    return error.is(Cause::no_access);
  }
}

std::optional<fs::path> PoolDirectory::way_to(const fs::path& file) const {
  std::error_code ignored;
  for (fs::path above = file.parent_path(); above.has_relative_path(); above = above.parent_path()) {
    if (above == path_ || fs::equivalent(above, path_, ignored)) return file.lexically_relative(above);
  }
  return std::nullopt;
}

bool PoolDirectory::holds_alone(const fs::path& part) const {
  std::error_code ignored;
  return way_to(fs::canonical(part, ignored)) &&
         (fs::is_directory(part, ignored) ||
          (fs::is_regular_file(part, ignored) && fs::hard_link_count(part, ignored) == 1));
}

void PoolDirectory::upgrade() const {
  const std::string present = format::encode_identity(id_);
  if (is_new_ || read_file(path_ / identity_file) == present) return;
  replace_file(path_ / identity_file, present);
  log::info("upgraded pool {} to format version {}", path_.string(), format::version);
}

void PoolDirectory::require_empty(std::span<const fs::path> device_paths) const {
  for (const fs::directory_entry& entry : fs::directory_iterator(path_)) {
    const fs::path& path = entry.path();
    const auto holds_device = [&](const fs::path& device) {
      return device == path || device.parent_path() == path;
    };
    const bool harmless =
        entry.is_socket() || path.filename() == "lost+found" || path.extension() == ".toml" ||
        path.extension() == ".log" || path.stem() == unfinished_identity_file ||
        (path.stem() == remote_file && !entry.is_directory()) || path.extension() == ".conf" ||
        path.extension() == ".keyring" || std::any_of(device_paths.begin(), device_paths.end(), holds_device);
    if (harmless) continue;
    throw Error(ENOTEMPTY, "{} is not a pool (it has no {} file) and is not empty (it holds {})",
                path_.string(), identity_file, path.filename().string());
  }
}

void PoolDirectory::begin_creation() {
  if (!lock_) return;
  replace_file(path_ / unfinished_identity_file, format::encode_identity(id_));
}

void PoolDirectory::adopt(const format::PoolId& id) {
  id_ = id;
  begin_creation();
  finish_creation();
}

void PoolDirectory::finish_creation() {
  sync_directory(path_);
  rename_durably(path_ / unfinished_identity_file, path_ / identity_file);
  is_new_ = false;
}

}  // namespace slade
