#include "core/device/owners.h"

#include <fmt/core.h>

#include "core/device/pool_directory.h"
#include "core/device/pool_files.h"
#include "core/device/unstamped.h"
#include "core/io/file_identity.h"

namespace slade {
namespace {

namespace fs = std::filesystem;
using format::Stamp;

std::optional<fs::path> twin_above(const fs::path& file, const PoolDirectory& directory) {
  for (fs::path above = file.parent_path(); above.has_relative_path(); above = above.parent_path()) {
    if (directory.has_twin_at(above)) return above;
  }
  return std::nullopt;
}

// The directory that a stamp names, or what has taken its place.
struct Rival {
  fs::path path;
  bool is_found;  // otherwise it was last seen there
};

std::optional<Rival> find_rival(const Stamp& stamp, const PoolDirectory& directory) {
  const bool is_in_place = lasting_identity(stamp.directory) == stamp.directory_identity;
  const bool is_named = lasting_identity(directory.path()) == stamp.directory_identity;
  // A clone of its whole file system has its identity too.
  if (directory.has_twin_at(stamp.directory) && (is_in_place || !is_named))
    return Rival{stamp.directory, true};
  if (is_named) return std::nullopt;
  const FoundDirectory found = is_in_place ? FoundDirectory{false, stamp.directory}
                                           : find_by_handle(stamp.directory_handle, stamp.directory);
  if (!found.path.empty() && directory.has_twin_at(found.path)) return Rival{found.path, true};
  std::error_code failure;
  const bool is_emptied = !found.path.empty() && !fs::exists(found.path / "identity", failure) && !failure;
  const bool is_replaced =
      stamp.host == host_identity() && fs::equivalent(stamp.directory, directory.path(), failure);
  if (found.is_deleted || is_emptied || is_replaced) return std::nullopt;
  return Rival{stamp.directory, false};
}

bool may_need_device(const Rival& rival, const fs::path& device, const Stamp& stamp,
                     const PoolDirectory& directory) {
  std::error_code ignored;
  const bool still_has_its_own = lasting_identity(stamp.device_path) == stamp.device_identity;
  // A file that was restored to the device's path goes with the directory that was restored to its own.
  if (share_storage(device, stamp.device_path))
    return still_has_its_own ||
           (rival.is_found && !fs::equivalent(stamp.directory, directory.path(), ignored));
  const std::string identity = lasting_identity(device);
  // Block devices change their names, and may have several.
  if (identity.empty() && stamp.device_identity.empty()) return true;
  if (still_has_its_own) return false;
  // It may have been moved here.
  return identity == stamp.device_identity || (rival.is_found && !directory.holds_alone(device));
}

bool may_need_metadata(const Rival& rival, const PoolDirectory& directory) {
  std::error_code ignored;
  return rival.is_found ? fs::equivalent(rival.path / "metadata", directory.metadata_path(), ignored)
                        : !directory.holds_alone(directory.metadata_path());
}

std::string belonging(std::string_view kind, const fs::path& part, const Rival& rival) {
  return fmt::format("{} {} belongs to the pool {} {}, of which this directory is a copy", kind,
                     part.string(), rival.is_found ? "in" : "that was last in", rival.path.string());
}

std::optional<std::string> guess_other_owner(const fs::path& device, const PoolDirectory& directory) {
  constexpr const char* original = "belongs to the pool that this one was copied from";
  std::error_code ignored;
  if (unstamped::has_borrowed_metadata(directory))
    return fmt::format("the metadata behind the link {} {}", directory.metadata_path().string(), original);
  if (directory.holds_alone(device)) return std::nullopt;
  if (const std::optional<fs::path> twin = twin_above(fs::canonical(device, ignored), directory))
    return belonging("device", device, {*twin, true});
  if (!unstamped::was_left_behind(device, directory)) return std::nullopt;
  return fmt::format("device {} {}", device.string(), original);
}

}  // namespace

std::optional<std::string> find_other_owner(const fs::path& device, const Stamp& stamp,
                                            const PoolDirectory& directory) {
  if (stamp.time == 0) return guess_other_owner(device, directory);
  const std::optional<Rival> rival = find_rival(stamp, directory);
  if (!rival) return std::nullopt;
  if (may_need_metadata(*rival, directory))
    return belonging("the metadata behind the link", directory.metadata_path(), *rival);
  if (may_need_device(*rival, device, stamp, directory)) return belonging("device", device, *rival);
  return std::nullopt;
}

fs::path path_of_device(const format::DeviceRecord& record, const PoolDirectory& directory) {
  fs::path recorded = (directory.path() / record.path).lexically_normal();
  if (record.stamp != 0 || directory.way_to(recorded)) return recorded;
  // Format version 1 has whole paths even for files in the pool's directory, which may since have been copied
  // or moved.
  std::error_code ignored;
  const std::optional<fs::path> twin = twin_above(recorded, directory);
  if (!twin && fs::exists(recorded, ignored)) return recorded;
  for (fs::path above = twin.value_or(recorded.parent_path()); above.has_relative_path();
       above = above.parent_path()) {
    fs::path own = directory.path() / recorded.lexically_relative(above);
    if (fs::exists(own, ignored)) return own;
  }
  return recorded;
}

}  // namespace slade
