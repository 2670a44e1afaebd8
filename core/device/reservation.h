#pragma once

#include <span>
#include <vector>

#include "core/base/units.h"

namespace slade {

class SpaceAllocator;

// Device space that has been set aside, and that no commit knows of. What has not been handed over is free
// again when this goes.
class Reservation {
 public:
  Reservation() = default;
  Reservation(SpaceAllocator& allocator, std::vector<Extent> allocated);
  Reservation(Reservation&& other) noexcept { *this = std::move(other); }
  Reservation& operator=(Reservation&& other) noexcept;
  ~Reservation();

  explicit operator bool() const { return blocks_ > 0; }
  [[nodiscard]] std::uint64_t blocks() const { return blocks_; }
  // In the order in which to fill them.
  [[nodiscard]] std::span<const Extent> extents() const { return std::span(extents_).subspan(first_); }

  void add(Reservation more);

  // What these two give must go into the journal.
  Extent hand_over_block();
  std::vector<Extent> hand_over();

 private:
  SpaceAllocator* allocator_ = nullptr;
  std::vector<Extent> extents_;
  std::size_t first_ = 0;  // those before it have been handed over
  std::uint64_t blocks_ = 0;
};

}  // namespace slade
