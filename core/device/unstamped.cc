#include "core/device/unstamped.h"

#include "core/device/pool_directory.h"
#include "core/io/file_identity.h"

namespace slade::unstamped {
namespace {

namespace fs = std::filesystem;

// As `cp -a` leaves it.
bool was_copied_with_its_times(FileTimes file) {
  return file.made > file.changed;
}

// RocksDB makes this file anew at each start.
bool is_unused_copy(const fs::path& metadata) {
  return was_copied_with_its_times(times_of(metadata / "CURRENT"));
}

// The latest that it can have been.
std::chrono::nanoseconds last_change_in(const fs::path& metadata) {
  constexpr std::chrono::seconds precision_of_tar{1};
  std::error_code ignored;
  std::chrono::nanoseconds last{};
  for (const fs::path& file : fs::directory_iterator(metadata, ignored))
    last = std::max(last, times_of(file).changed);
  return (last % precision_of_tar).count() == 0 ? last + precision_of_tar : last;
}

// An upgrade makes the file anew, and a pool's files may be moved to a new directory.
std::chrono::nanoseconds birth_of(const PoolDirectory& directory) {
  return std::min(times_of(directory.path()).made, times_of(directory.path() / "identity").made);
}

}  // namespace

bool was_left_behind(const fs::path& device, const PoolDirectory& directory) {
  std::error_code ignored;
  const bool keeps_times = is_unused_copy(directory.metadata_path());
  if (!fs::is_regular_file(device, ignored)) return keeps_times;
  const FileTimes file = times_of(device);
  // An original is older than the labels that it has written.
  if (!keeps_times) return birth_of(directory) > file.changed && !was_copied_with_its_times(file);
  const bool has_rounded_time = (file.changed % std::chrono::seconds(1)).count() == 0;
  return file.made < last_change_in(directory.metadata_path()) &&
         !(has_rounded_time && was_copied_with_its_times(file));
}

bool has_borrowed_metadata(const PoolDirectory& directory) {
  std::error_code ignored;
  return fs::exists(directory.metadata_path(), ignored) &&
         !directory.holds_alone(directory.metadata_path()) &&
         birth_of(directory) > last_change_in(directory.metadata_path());
}

bool has_outlived_metadata(const fs::path& device, const PoolDirectory& directory) {
  std::error_code ignored;
  if (!fs::is_regular_file(device, ignored) || !is_unused_copy(directory.metadata_path())) return false;
  const FileTimes file = times_of(device);
  const std::chrono::nanoseconds last_change = last_change_in(directory.metadata_path());
  return file.made < last_change && last_change < file.changed;
}

}  // namespace slade::unstamped
