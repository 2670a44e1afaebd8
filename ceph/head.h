#pragma once

#include <vector>

#include "ceph/striping.h"

namespace slade::ceph {

// The one object that says where a pool's metadata is. It is always replaced whole.
struct Head {
  static constexpr const char* object = "slade.head";

  // A copy of one of RocksDB's files.
  struct File {
    std::string name;
    std::uint64_t id = 0;
    std::uint64_t bytes = 0;

    [[nodiscard]] Striping objects() const;
    bool operator==(const File&) const = default;
  };

  std::string pool_id;
  // Random, and new at each take-over. Only the directory that has it holds a true copy of the metadata.
  std::uint64_t tenure = 0;
  std::uint64_t last_file_id = 0;
  // The checkpoint has every commit before this position in the log.
  std::uint64_t log_start = 0;
  std::vector<File> files{};
  // What may still exist and is not needed: the log from here up to its start, and these files.
  std::uint64_t stale_log_start = 0;
  std::vector<File> stale_files{};

  [[nodiscard]] std::string encode() const;
  // Throws an Error with Cause::damage.
  static Head decode(std::string_view bytes);

  // These block, and throw an Error.
  static std::optional<Head> read(Session& session);
  void write(Session& session) const;
};

}  // namespace slade::ceph
