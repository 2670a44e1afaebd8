#include "core/store/headroom.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <algorithm>

#include "core/io/file_descriptor.h"
#include "core/io/files.h"
#include "core/log.h"
#include "core/units.h"

namespace slade {
namespace {

namespace fs = std::filesystem;
using SteadyClock = std::chrono::steady_clock;

constexpr std::chrono::microseconds measurement_lifetime{200};
constexpr std::chrono::seconds time_between_resizes{1};
// Enough to open a closed pool and commit some deletions.
constexpr std::uint64_t least_reserve_bytes = 4 * mib;
// Enough, on top of that, to write out every memtable.
constexpr std::uint64_t most_extra_reserve_bytes = 64 * mib;

// A file system that cannot be measured counts as boundless.
fs::space_info space_under(const fs::path& path) {
  std::error_code ignored;
  return fs::space(path, ignored);
}

}  // namespace

Headroom::Headroom(const fs::path& pool_directory)
    : directory_(pool_directory),
      reserve_(directory_ / "reserve"),
      watched_{directory_},
      metadata_bytes_(allocated_bytes(directory_ / "metadata")) {
  const fs::space_info space = space_under(directory_);
  if (space.available < margin(space) + std::min<std::uint64_t>(metadata_bytes_, most_extra_reserve_bytes)) {
    give_up_reserve();
  }
}

Headroom::~Headroom() {
  std::error_code ignored;
  if (allocated_bytes(reserve_) > least_reserve_bytes)
    fs::resize_file(reserve_, least_reserve_bytes, ignored);
}

void Headroom::watch(const fs::path& path) {
  const auto file_system_of = [](const fs::path& each) {
    struct stat status {};
    return stat(each.c_str(), &status) == 0 ? status.st_dev : 0;
  };
  std::error_code ignored;
  if (!fs::is_directory(path, ignored) && !is_sparse_file(path)) return;
  const std::lock_guard lock(watched_mutex_);
  const auto is_same = [&](const fs::path& other) { return file_system_of(other) == file_system_of(path); };
  if (std::none_of(watched_.begin(), watched_.end(), is_same)) watched_.push_back(path);
}

// It grows with the metadata, whose compactions need room too.
std::uint64_t Headroom::margin(const fs::space_info& space) const {
  return std::min(32 * mib + std::min(metadata_bytes_ / 4, gib), space.capacity / 8);
}

void Headroom::measure() {
  const std::lock_guard lock(watched_mutex_);
  std::size_t found = SIZE_MAX;
  for (std::size_t i = 0; i < watched_.size(); ++i) {
    const fs::space_info space = space_under(watched_[i]);
    if (space.available < margin(space) + unwritten_bytes_) found = i;
  }
  short_one_ = found;
  measured_at_ = SteadyClock::now();
}

std::optional<std::string> Headroom::find_shortage() {
  if (remote_is_full_()) return "the Ceph cluster is full";
  if (short_one_ != SIZE_MAX || SteadyClock::now() - measured_at_.load() > measurement_lifetime) measure();
  const std::size_t found = short_one_;
  if (found == SIZE_MAX) return std::nullopt;
  const std::lock_guard lock(watched_mutex_);
  return fmt::format("the file system that holds {} is full", watched_[found].string());
}

bool Headroom::has_room_to_move(std::uint64_t bytes) {
  const std::lock_guard lock(watched_mutex_);
  return !remote_is_full_() && std::all_of(watched_.begin(), watched_.end(), [&](const fs::path& path) {
    const fs::space_info space = space_under(path);
    return space.available >= margin(space) / 2 + unwritten_bytes_ + bytes;
  });
}

void Headroom::give_up_reserve() {
  if (unlink(reserve_.c_str()) != 0) return;
  log::warning("the file system of {} is full; using the pool's reserve", directory_.string());
}

void Headroom::tend() {
  std::error_code ignored;
  const fs::space_info space = space_under(directory_);
  if (space.available < margin(space) / 2) give_up_reserve();

  if (SteadyClock::now() - resized_at_ < time_between_resizes) return;
  resized_at_ = SteadyClock::now();
  metadata_bytes_ = allocated_bytes(directory_ / "metadata");
  const std::uint64_t wanted =
      least_reserve_bytes + std::min(metadata_bytes_ / mib * mib, most_extra_reserve_bytes);
  const std::uint64_t present = allocated_bytes(reserve_);
  if (present > wanted + mib) fs::resize_file(reserve_, wanted, ignored);
  if (present >= wanted || space.available < 2 * margin(space) + wanted - present) return;
  const FileDescriptor file(open(reserve_.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0600));
  // Where the file system cannot do this, the margin alone has to serve.
  if (file) fallocate(file.get(), 0, 0, static_cast<off_t>(wanted));
}

}  // namespace slade
