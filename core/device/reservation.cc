#include "core/device/reservation.h"

#include <utility>

#include "core/base/error.h"
#include "core/base/extents.h"
#include "core/device/space_allocator.h"

namespace slade {

Reservation::Reservation(SpaceAllocator& allocator, std::vector<Extent> allocated)
    : allocator_(&allocator), extents_(std::move(allocated)), blocks_(count_blocks(extents_)) {}

Reservation& Reservation::operator=(Reservation&& other) noexcept {
  std::swap(allocator_, other.allocator_);
  std::swap(extents_, other.extents_);
  std::swap(first_, other.first_);
  std::swap(blocks_, other.blocks_);
  return *this;
}

Reservation::~Reservation() {
  for (const Extent& extent : extents()) allocator_->give_back(extent);
}

void Reservation::add(Reservation more) {
  if (!more) return;
  allocator_ = more.allocator_;
  extents_.erase(extents_.begin(), extents_.begin() + static_cast<std::ptrdiff_t>(std::exchange(first_, 0)));
  blocks_ += more.blocks_;
  for (const Extent& extent : more.hand_over()) append_joined(extents_, extent);
}

Extent Reservation::hand_over_block() {
  invariant(blocks_ > 0, "space is reserved before a block is stored");
  --blocks_;
  Extent& next = extents_[first_];
  if (--next.blocks == 0) ++first_;
  return {next.device, next.first++, 1};
}

std::vector<Extent> Reservation::hand_over() {
  std::vector<Extent> all(extents().begin(), extents().end());
  first_ = extents_.size();
  blocks_ = 0;
  return all;
}

}  // namespace slade
