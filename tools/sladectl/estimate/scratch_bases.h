#pragma once

#include <absl/container/flat_hash_map.h>

#include <bitset>
#include <optional>

#include "core/dedup/segments/segment_search.h"
#include "tools/sladectl/image/scratch_file.h"

namespace slade::ctl {

// Runs a pool's search for segments without a pool. The blocks that may become bases lie in a scratch file.
class ScratchBases final : private BaseStore {
 public:
  ScratchBases(std::string scratch_directory, format::Compression compression);

  // Searches the blocks as one container, and gives its deltas. Throws if it has no room for them.
  std::vector<SegmentSearch::Found> search(std::span<const std::byte> blocks);

 private:
  struct Kept {
    std::uint64_t offset = 0;
    std::bitset<container_slots> is_base;  // only these are in the file
    std::string anchors{};
  };

  void keep_container(std::span<const std::byte> blocks, const SegmentSearch::Outcome& found);

  std::vector<BlockId> look_up(std::span<const format::Anchor> anchors) override;
  std::vector<format::Anchor> anchors_of(ContainerId id) override;
  void read(std::span<BlockId> ids, std::span<std::byte> into) override;
  bool keep(const format::Bases& /*bases*/) override { return true; }

  const std::string directory_;
  const format::Compression compression_;
  SegmentSearch search_;
  std::optional<ScratchFile> file_;
  std::uint64_t file_bytes_ = 0;
  std::vector<Kept> containers_;  // their ids start at 1
  absl::flat_hash_map<std::uint64_t, BlockId> index_;
};

}  // namespace slade::ctl
