#pragma once

#include <atomic>
#include <chrono>
#include <filesystem>
#include <functional>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

namespace slade {

// Keeps the file systems under a pool from filling up, so that trim, delete, commit and restart always
// have room. Thread-safe.
//
// Guests' writes stop while a margin is still free. Another program may take that margin, so there is
// also a reserve file, which is given up when space is about to run out and made again afterwards.
class Headroom {
 public:
  // Gives up the reserve at once if opening the metadata will need it.
  explicit Headroom(const std::filesystem::path& pool_directory);
  // A pool that was closed has no log to replay, so the reserve shrinks.
  ~Headroom();

  // Also watches the file system of a directory, or of a device if that is a sparse file.
  void watch(const std::filesystem::path& path);

  // Also asks `is_full` about a remote store. Call it before any other thread comes.
  void watch_remote(std::function<bool()> is_full) { remote_is_full_ = std::move(is_full); }
  // What has no room for more writes, if anything, as a sentence. Cheap.
  std::optional<std::string> find_shortage();
  // Whether background work, which may use half of the margin to make room, can write this much.
  bool has_room_to_move(std::uint64_t bytes);
  // Bytes that writers have accepted, and the file system has not yet seen.
  void change_unwritten(std::int64_t bytes) { unwritten_bytes_ += static_cast<std::uint64_t>(bytes); }

  // For the committer, before each commit. Blocks.
  void tend();

 private:
  using Time = std::chrono::steady_clock::time_point;

  void measure();
  void give_up_reserve();
  [[nodiscard]] std::uint64_t margin(const std::filesystem::space_info& space) const;

  const std::filesystem::path directory_;
  const std::filesystem::path reserve_;
  std::function<bool()> remote_is_full_ = [] { return false; };
  std::mutex watched_mutex_;
  std::vector<std::filesystem::path> watched_;
  std::atomic<std::uint64_t> unwritten_bytes_ = 0;
  std::atomic<std::uint64_t> metadata_bytes_;
  std::atomic<Time> measured_at_{};
  std::atomic<std::size_t> short_one_ = SIZE_MAX;

  Time resized_at_{};
};

}  // namespace slade
