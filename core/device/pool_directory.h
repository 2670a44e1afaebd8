#pragma once

#include <array>
#include <filesystem>
#include <optional>
#include <span>

#include "core/format/label.h"
#include "core/io/file_descriptor.h"

namespace slade {

// A pool's directory, locked against every other process. Opening writes nothing into it.
class PoolDirectory {
 public:
  static constexpr const char* built_in_store = "data.img";
  // It says where the pool is, if that is not on this host.
  static constexpr const char* remote_file = "ceph";

  // Every file and directory that a pool may keep there. Work in progress adds an ending, such as ".new".
  static constexpr std::array<std::string_view, 10> own_names{
      "identity", "metadata",  built_in_store, "reserve",  "last-run",
      "clients",  remote_file, "checkpoint",   "nbd.sock", "control.sock"};

  // Creates the directory if it is missing. Refuses one that is neither a pool nor empty; settings,
  // logs, sockets and `device_paths` do not count as contents.
  PoolDirectory(const std::filesystem::path& path, std::span<const std::filesystem::path> device_paths);

  // For looking only: it is neither created nor locked.
  static PoolDirectory peek(const std::filesystem::path& path,
                            std::span<const std::filesystem::path> device_paths);

  static bool holds_pool(const std::filesystem::path& path);
  // Whether another directory holds this pool too, as the original of a copy does.
  [[nodiscard]] bool has_twin_at(const std::filesystem::path& other) const;
  // The way from here to a file, if that lies in this directory or below it.
  [[nodiscard]] std::optional<std::filesystem::path> way_to(const std::filesystem::path& file) const;
  // Whether a copy of the directory has its own copy of this part, as it has not of a link to elsewhere.
  [[nodiscard]] bool holds_alone(const std::filesystem::path& part) const;

  [[nodiscard]] const std::filesystem::path& path() const { return path_; }
  [[nodiscard]] std::filesystem::path metadata_path() const { return path_ / "metadata"; }
  [[nodiscard]] const format::PoolId& id() const { return id_; }
  // True until finish_creation(), including after a crash before it.
  [[nodiscard]] bool is_new() const { return is_new_; }

  // Records the id, so that devices labelled with it are known if the creation has to start again.
  void begin_creation();
  void finish_creation();
  // Makes it the directory of a pool that exists elsewhere.
  void adopt(const format::PoolId& id);

  // Marks the pool as of the present format version. Call it before anything else is written.
  void upgrade() const;

 private:
  PoolDirectory() = default;
  void read_identity(std::span<const std::filesystem::path> device_paths);
  void require_empty(std::span<const std::filesystem::path> device_paths) const;

  std::filesystem::path path_;
  FileDescriptor lock_;
  format::PoolId id_;
  bool is_new_ = true;
};

}  // namespace slade
