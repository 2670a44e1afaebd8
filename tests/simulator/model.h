#pragma once

#include <array>
#include <atomic>
#include <optional>
#include <span>
#include <stdexcept>
#include <vector>

#include "core/base/units.h"

namespace slade::test {

// The engine broke a promise. Unlike an Error, no fault excuses it.
struct Violation : std::logic_error {
  using std::logic_error::logic_error;
};

// A block's contents: a number for each sector, from which its bytes follow. 0 is zeros.
using Contents = std::array<std::uint32_t, 8>;

void fill_block(const Contents& contents, std::span<std::byte> block);
// Nothing if the bytes are not those of any Contents.
std::optional<Contents> recognise_block(std::span<const std::byte> block);

// The order of answers and flushes in the whole pool.
class History {
 public:
  std::uint64_t tick() { return ++now_; }
  // A flush that began at `began` has succeeded.
  void note_flush(std::uint64_t began);
  [[nodiscard]] std::uint64_t flushed_before() const { return flushed_before_; }

 private:
  std::atomic<std::uint64_t> now_ = 1;
  std::atomic<std::uint64_t> flushed_before_ = 1;
};

// What one block has held since it was last known to be durable.
class BlockModel {
 public:
  [[nodiscard]] const Contents& latest() const { return versions_.back().contents; }
  void begin_write(const Contents& contents) { versions_.push_back({contents, UINT64_MAX}); }
  void end_write(std::uint64_t answered_at) { versions_.back().answered_at = answered_at; }
  // A write that failed has taken effect or not, and `found` tells which.
  void settle_failed_write(const Contents& found);

  // After a restart it must hold its last flushed contents, or those of a later write.
  void recover(const Contents& found, std::uint64_t flushed_before);

 private:
  struct Version {
    Contents contents{};
    std::uint64_t answered_at = 0;
  };
  std::vector<Version> versions_{1};
};

}  // namespace slade::test
