#pragma once

#include <array>
#include <cstdint>

namespace slade {

// One stream's adaptive threshold: the shortest run of duplicates that is worth the fragmentation.
//
// It is (1 - r) * mean length of duplicate runs + r * mean length of reads, where r is the share of
// requests that are reads. Lengths are in blocks.
class AdaptiveThreshold {
 public:
  static constexpr std::uint32_t longest = 64;
  static constexpr std::uint32_t requests_between_updates = 128;

  void note_read(std::uint64_t blocks);
  void note_write(std::uint64_t blocks, std::uint64_t deduplicated);
  void note_duplicate_run(std::uint64_t blocks) { duplicate_runs_.add(blocks); }

  [[nodiscard]] std::uint32_t value() const { return value_; }

 private:
  struct Histogram {
    void add(std::uint64_t length);
    [[nodiscard]] double count() const;
    // `otherwise` if it is empty.
    [[nodiscard]] double mean(double otherwise) const;

    std::array<std::uint64_t, longest> bins{};
  };

  void count_request();
  void update();

  std::uint32_t value_ = 16;
  Histogram duplicate_runs_;
  Histogram reads_;
  std::uint64_t writes_ = 0;

  // Since the last update.
  std::uint32_t requests_ = 0;
  std::uint64_t written_ = 0;
  std::uint64_t deduplicated_ = 0;
  double last_ratio_ = 0;
};

}  // namespace slade
