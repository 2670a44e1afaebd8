#pragma once

#include <filesystem>
#include <vector>

#include "core/base/units.h"

namespace slade {

// What one run of the daemon tells the next about guests that may still be running. It counts only in the
// same boot and the same directory, so it is never synced. Failures are only logged.
struct RunNote {
  static constexpr const char* file_name = "last-run";

  // If this is the pool's last run, its redo log must exist.
  std::uint64_t logged_run = 0;
  // These have lost writes, and no flush has said so yet.
  std::vector<VolumeId> unwarned{};

  static RunNote read(const std::filesystem::path& pool);
  void write(const std::filesystem::path& pool) const;
};

}  // namespace slade
