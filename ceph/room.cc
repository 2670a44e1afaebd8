#include "ceph/room.h"

#include "core/base/log.h"
#include "core/base/units.h"

namespace slade::ceph {
namespace {

constexpr std::uint64_t allowance_bytes = 256 * mib;

}  // namespace

void Room::note_probe(int result) {
  if (result != 0 && result != -ENOSPC && result != -EDQUOT) return;
  const Lock lock(mutex_);
  if (cause_.exchange(-result) == -result) return;
  if (result != 0) return log::warning("{}", shortage().value_or(""));
  drawn_bytes_ = 0;
  log::info("{} has room again", location_.description());
}

std::optional<std::string> Room::shortage() const {
  const int cause = cause_;
  if (cause == 0) return std::nullopt;
  if (cause == ENOSPC) return "the Ceph cluster is full";
  return fmt::format("Ceph pool {0} has reached its quota, which \"ceph osd pool get-quota {0}\" shows",
                     location_.pool);
}

bool Room::draw(std::uint64_t bytes) {
  const std::uint64_t taken = std::max<std::uint64_t>(bytes, block_bytes);
  const Lock lock(mutex_);
  if (drawn_bytes_ + taken > allowance_bytes) return false;
  drawn_bytes_ += taken;
  return true;
}

void Room::credit(std::uint64_t bytes) {
  const Lock lock(mutex_);
  if (is_at_quota()) drawn_bytes_ -= std::min(drawn_bytes_, bytes);
}

std::uint64_t Room::for_moves() const {
  const Lock lock(mutex_);
  if (!is_short()) return UINT64_MAX;
  return is_at_quota() ? allowance_bytes / 2 - std::min(allowance_bytes / 2, drawn_bytes_) : 0;
}

}  // namespace slade::ceph
