#include "core/device/block_space.h"

#include <absl/cleanup/cleanup.h>

#include <future>

#include "core/base/error.h"
#include "core/device/transfers.h"

namespace slade {

Reservation BlockSpace::reserve(std::uint64_t blocks, Placement placement) {
  return {parts_.allocator, parts_.allocator.allocate(blocks, placement.tier, placement.claim)};
}

Task<> BlockSpace::refill(SpaceClaim claim) {
  const std::function<void()> work = [this, claim] { parts_.allocator.refill(claim); };
  co_await parts_.blocking.run(work);
}

void BlockSpace::refill_soon() {
  parts_.blocking.submit([this] {
    try {
      parts_.allocator.refill();
    } catch (const Error&) {
      // The next writer meets the same failure, and reports it.
    }
  });
}

Reservation BlockSpace::reserve_all(std::uint64_t blocks, std::span<const Placement> placements) {
  Reservation reserved;
  for (const Placement& placement : placements) {
    while (reserved.blocks() < blocks) {
      parts_.allocator.refill(placement.claim);
      Reservation more = reserve(blocks - reserved.blocks(), placement);
      if (!more) break;
      reserved.add(std::move(more));
    }
  }
  return reserved.blocks() == blocks ? std::move(reserved) : Reservation();
}

Reservation BlockSpace::reserve_within(Extent range, std::uint64_t blocks) {
  return {parts_.allocator, parts_.allocator.allocate_within(range, blocks)};
}

Task<> BlockSpace::write(std::span<const Extent> extents, std::span<std::byte> bytes, Data data) {
  invariant(count_blocks(extents) * block_bytes == bytes.size(), "a write fills its extents");
  try {
    co_await write_extents(parts_.devices, extents, bytes);
  } catch (const Error& error) {
    if (data == Data::needed) parts_.failure.fail(error.what());
    throw;
  }
}

Task<Reservation> BlockSpace::find_place(std::uint64_t blocks, std::span<const Placement> placements) {
  Reservation reserved;
  const std::function<void()> find = [&] { reserved = reserve_all(blocks, placements); };
  co_await parts_.blocking.run(find);
  co_return std::move(reserved);
}

Task<Reservation> BlockSpace::write_anew(std::span<std::byte> bytes, std::span<const Placement> placements,
                                         Data data) {
  Reservation reserved = co_await find_place(bytes.size() / block_bytes, placements);
  if (reserved) co_await write(reserved.extents(), bytes, data);
  co_return std::move(reserved);
}

bool BlockSpace::write_if_room(std::uint64_t blocks, const std::function<void()>& write) {
  const auto bytes = static_cast<std::int64_t>(blocks * block_bytes);
  {
    const Lock lock(taking_room_);
    if (room_for_recovery() < blocks * block_bytes) return false;
    parts_.headroom.change_unwritten(bytes);
  }
  const absl::Cleanup written = [&] { parts_.headroom.change_unwritten(-bytes); };
  write();
  return true;
}

Task<bool> BlockSpace::write_accepted(Extent place, std::span<iovec> pieces) {
  bool has_succeeded = true;
  try {
    co_await parts_.devices.at(place.device).write(place.first * block_bytes, pieces);
  } catch (const Error& error) {
    parts_.failure.fail(error.what());
    has_succeeded = false;
  }
  parts_.headroom.change_unwritten(-static_cast<std::int64_t>(place.blocks * block_bytes));
  co_return has_succeeded;
}

Task<> BlockSpace::read(std::span<const Extent> extents, std::span<std::byte> bytes) const {
  return read_extents(parts_.devices, extents, bytes);
}

Task<> BlockSpace::read(Extent start, std::span<iovec> pieces) const {
  return parts_.devices.at(start.device).read(start.first * block_bytes, pieces);
}

void BlockSpace::sync(const std::set<DeviceId>& places) const {
  // Side by side, so that an array takes as long as its slowest disk. The first needs no thread.
  std::vector<std::future<void>> syncs;
  for (const DeviceId place : places) {
    // With both, it does without a thread if none can be had.
    const std::launch policy = std::launch::deferred | (syncs.empty() ? std::launch() : std::launch::async);
    syncs.push_back(std::async(policy, [this, place] { parts_.devices.at(place).sync(); }));
  }
  for (std::future<void>& each : syncs) each.get();
}

// Hard disks are so slow that other guests' flushes would then wait too long for those writes.
bool BlockSpace::try_to_hold_back(std::size_t bytes, std::size_t most_bytes) {
  if (!is_syncing_ || parts_.devices.medium() == format::Medium::hdd) return false;
  if ((held_back_bytes_ += bytes) <= most_bytes) return true;
  end_holding_back(bytes);
  return false;
}

void BlockSpace::free_when_unread(std::span<const FreedSpace> freed) {
  quarantine_.insert(quarantine_.end(), freed.begin(), freed.end());
  pieces_on_their_way_ += freed.size();
  pieces_on_their_way_ -= std::erase_if(quarantine_, [this](const FreedSpace& each) {
    if (!each.readers.expired()) return false;
    release({parts_.allocator, each.extents});
    return true;
  });
}

// In this order, so that whoever sees the count rise finds the space.
void BlockSpace::release(Reservation reservation) {
  const std::uint64_t blocks = reservation.blocks();
  reservation = {};
  freed_blocks_ += blocks;
}

bool BlockSpace::discard_some(std::uint64_t kept_blocks) {
  if (parts_.failure.has_failed()) return false;
  ++pieces_on_their_way_;
  const absl::Cleanup arrived = [this] { --pieces_on_their_way_; };
  const std::optional<Extent> extent = parts_.allocator.begin_discard(kept_blocks);
  if (!extent || extent->blocks == 0) return extent.has_value();
  parts_.devices.at(extent->device).discard(extent->first * block_bytes, extent->blocks * block_bytes);
  parts_.allocator.end_discard(*extent);
  freed_blocks_ += extent->blocks;
  return true;
}

bool BlockSpace::is_short() const {
  return free_blocks(as_guest) < parts_.devices.capacity_blocks() / 8 || find_shortage();
}

bool BlockSpace::is_exhausted() const {
  return free_blocks(as_guest) < container_slots || find_shortage();
}

}  // namespace slade
