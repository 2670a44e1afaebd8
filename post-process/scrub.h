#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "core/volume/catalog.h"

namespace slade::post {

struct ScrubReport {
  // Part of a volume that cannot be read.
  struct Loss {
    std::string volume;
    std::uint64_t offset = 0;
    std::uint64_t length = 0;
  };

  std::uint64_t verified_blocks = 0;
  std::uint64_t damaged_blocks = 0;
  // The lists stop at a few thousand entries, and `is_cut_short` then says so.
  std::vector<std::string> causes;
  std::vector<Loss> losses;
  bool is_cut_short = false;
  // All that each volume or snapshot has lost, whatever the lists leave out.
  std::vector<std::pair<std::string, std::uint64_t>> lost_bytes;

  [[nodiscard]] bool is_sound() const { return causes.empty(); }
};

struct ScrubParts {
  const Metadata& metadata;
  ContainerTable& containers;
  BlockReader& reader;
  const StorageStatus& storage;
  const Catalog& catalog;
  const RequestClock& requests;
};

struct ScrubOptions {
  // None means full speed while guests are idle, and a modest rate while they are not.
  std::optional<std::uint64_t> bytes_per_second;
  // Called often. It may throw, which ends the scrub.
  std::function<void(std::uint64_t done_bytes, std::uint64_t total_bytes)> on_progress = [](auto, auto) {};
  // If set, it is given every loss, and the report lists none.
  std::function<void(const ScrubReport::Loss&)> on_loss{};
};

// Verifies every stored block and all metadata of a running pool, and finds what the damage affects.
// Damaged blocks are marked, and marked ones that prove sound are cleared. `total_bytes` is for the progress.
// Blocks.
ScrubReport scrub(const ScrubParts& parts, std::uint64_t total_bytes, const ScrubOptions& options);

}  // namespace slade::post
