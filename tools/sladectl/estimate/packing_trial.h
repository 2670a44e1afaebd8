#pragma once

#include "tools/sladectl/estimate/scratch_bases.h"

namespace slade::ctl {

// Finds what distinct blocks would take in a pool with one mode of compression. It searches all for segments,
// and compresses a sample.
class PackingTrial {
 public:
  // As shares of the blocks' size.
  struct Shares {
    double without_segments = 0;
    double with_segments = 0;
  };

  PackingTrial(std::string scratch_directory, format::Compression compression)
      : compression_(compression), bases_(std::in_place, std::move(scratch_directory), compression) {}

  void add_container(std::span<const std::byte> blocks);
  // Later blocks are taken to gain as much from segments as the earlier ones.
  void stop_searching(std::string_view why);

  // A sentence, if it has stopped.
  [[nodiscard]] const std::optional<std::string>& warning() const { return warning_; }
  [[nodiscard]] std::uint64_t deltas() const { return deltas_; }
  [[nodiscard]] Shares shares() const;

 private:
  // In bytes, each group weighted by how many it stands for.
  struct Sample {
    double all = 0;
    double searched = 0;                // of that
    double searched_with_segments = 0;  // what that shrinks to
  };

  void sample_group(std::span<const std::byte> blocks, std::size_t first,
                    std::span<const SegmentSearch::Found> deltas);

  const format::Compression compression_;
  std::optional<ScratchBases> bases_;
  std::optional<std::string> warning_;
  std::uint64_t searched_bytes_ = 0;
  std::uint64_t deltas_ = 0;
  std::uint64_t groups_ = 0;
  double sampled_bytes_ = 0;
  Sample sample_;
};

}  // namespace slade::ctl
