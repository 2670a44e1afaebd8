#pragma once

#include <chrono>
#include <filesystem>
#include <string>

// What tells a file or a directory from a copy of it. No call throws.
namespace slade {

// One word that stays through renames and reboots, and that a copy does not share, unless its whole file
// system was cloned. Empty for what is missing, and for a block device.
std::string lasting_identity(const std::filesystem::path& path);

// One word, which a copy of the file does not share, nor the file itself after a reboot.
std::string identity_in_this_boot(const std::filesystem::path& path);

// Whether they are spelt alike, or lead to the same file or device node.
bool is_same_path(const std::filesystem::path& one, const std::filesystem::path& other);

// Empty if /proc does not tell.
const std::string& boot_id();
// One word for this installation of Linux.
std::string host_identity();

struct FileTimes {
  std::chrono::nanoseconds made{};  // 0 where the file system does not tell
  std::chrono::nanoseconds changed{};
};
FileTimes times_of(const std::filesystem::path& path);

// Bytes by which the directory can be found under any later name. Empty if its file system has none.
std::string handle_of(const std::filesystem::path& directory);

struct FoundDirectory {
  bool is_deleted = false;
  std::filesystem::path path{};  // empty if it is deleted, or if that cannot be told
};
// Only root can tell, and only while the file system on which it was `last_seen` is mounted there.
FoundDirectory find_by_handle(const std::string& handle, const std::filesystem::path& last_seen);

}  // namespace slade
