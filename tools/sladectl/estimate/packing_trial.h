#pragma once

#include "tools/sladectl/estimate/scratch_bases.h"

namespace slade::ctl {

// Finds what distinct blocks would take in a pool. It searches all for segments, and compresses a sample.
class PackingTrial {
 public:
  // As shares of the blocks' size.
  struct Shares {
    double without_segments = 0;
    double with_segments = 0;
  };

  explicit PackingTrial(std::string scratch_directory)
      : bases_(std::in_place, std::move(scratch_directory)) {}

  void add(std::span<const std::byte> block);
  // As the end of a volume ends its container. Call it last, too.
  void end_container();
  // Later blocks are taken to gain as much from segments as the earlier ones. It warns of that.
  void stop_searching(std::string_view why);

  [[nodiscard]] bool has_searched_all() const { return bases_.has_value(); }
  [[nodiscard]] std::uint64_t deltas() const { return deltas_; }
  [[nodiscard]] Shares shares(format::Compression compression) const;

 private:
  // In bytes, each group weighted by how many it stands for.
  struct Sample {
    double all = 0;
    double searched = 0;                // of that
    double searched_with_segments = 0;  // what that shrinks to
  };

  void sample_group(std::size_t first, std::span<const SegmentSearch::Found> deltas);

  std::optional<ScratchBases> bases_;
  std::vector<std::byte> blocks_;
  std::uint64_t searched_bytes_ = 0;
  std::uint64_t deltas_ = 0;
  std::uint64_t groups_ = 0;
  double sampled_bytes_ = 0;
  Sample zstd_;
  Sample dense_;
};

}  // namespace slade::ctl
