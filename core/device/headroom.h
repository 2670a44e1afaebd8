#pragma once

#include <atomic>
#include <chrono>
#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "core/base/mutex.h"
#include "core/device/storage_status.h"
#include "core/io/disk_space.h"

namespace slade {

// Keeps the file systems under a pool from filling up, so that trim, delete, commit and restart always
// have room. Thread-safe.
//
// Guests' writes stop while a margin is still free. Work that makes room may use the margin down to a floor,
// and only commits go below that. Another program may take it all, so there is also a reserve file, which is
// given up when space is about to run out and made again afterwards.
class Headroom {
 public:
  static constexpr const char* reserve_file = "reserve";

  // Gives up the reserve at once if opening the metadata will need it.
  Headroom(const std::filesystem::path& pool_directory, std::shared_ptr<DiskSpace> space,
           const StorageStatus& status);
  // A pool that was closed has no log to replay, so the reserve shrinks.
  ~Headroom();

  // Also watches the file systems of those of these devices that are sparse files, and of no others.
  void watch(std::span<const std::filesystem::path> devices);

  // What has no room for more writes, if anything, as a sentence. Cheap.
  std::optional<std::string> find_shortage();
  // How much may be written by a move or a replay, and by the metadata's compactions.
  std::uint64_t room_for_recovery();
  [[nodiscard]] std::uint64_t room_for_compactions() const;
  static std::uint64_t room_above_floor(DiskSpace::Figures space);
  // Bytes that writers have accepted, and the file system has not yet seen.
  void change_unwritten(std::int64_t bytes) {
    unwritten_bytes_ += static_cast<std::uint64_t>(bytes);
    if (bytes > 0) accepted_bytes_ += static_cast<std::uint64_t>(bytes);
  }

  // For the committer, before each commit. Unless it is told the metadata's size, it looks at its files.
  // Blocks.
  void tend(std::optional<std::uint64_t> metadata_bytes);

 private:
  using Time = std::chrono::steady_clock::time_point;

  [[nodiscard]] bool is_measurement_good() const;
  void measure();
  void give_up_reserve();
  [[nodiscard]] std::uint64_t room_on(const std::filesystem::path& path) const;
  [[nodiscard]] std::uint64_t margin(DiskSpace::Figures space, bool holds_metadata) const;

  const std::shared_ptr<DiskSpace> space_;
  const StorageStatus& status_;
  const std::filesystem::path directory_;
  const std::filesystem::path metadata_;
  const std::filesystem::path reserve_;

  Mutex watched_mutex_;
  std::vector<std::filesystem::path> watched_
      ABSL_GUARDED_BY(watched_mutex_);                                  // the first holds the metadata
  std::size_t watched_for_itself_ ABSL_GUARDED_BY(watched_mutex_) = 0;  // of those
  std::atomic<std::uint64_t> unwritten_bytes_ = 0;
  std::atomic<std::uint64_t> metadata_bytes_;
  std::atomic<std::uint64_t> accepted_bytes_ = 0;  // since the last measurement
  std::atomic<Time> measured_at_{};
  std::atomic<bool> has_ample_room_ = false;
  std::atomic<std::size_t> short_one_ = SIZE_MAX;
  Time resized_at_{};
  std::atomic<bool> has_given_up_ = false;  // its reserve
};

}  // namespace slade
