#pragma once

#include <atomic>
#include <set>

#include "core/base/failure_state.h"
#include "core/device/device_set.h"
#include "core/device/freed_space.h"
#include "core/device/headroom.h"
#include "core/device/reservation.h"
#include "core/device/space_allocator.h"
#include "core/io/blocking_pool.h"

namespace slade {

// Where to take space from, and how far to go.
struct Placement {
  format::Tier tier = format::Tier::capacity;
  SpaceClaim claim{};
};

// The devices as one space of blocks, in which to reserve, write, read, sync and discard. Thread-safe.
class BlockSpace {
 public:
  struct Parts {
    const DeviceSet& devices;
    SpaceAllocator& allocator;
    Headroom& headroom;
    FailureState& failure;
    BlockingPool& blocking;  // which must end first
  };
  // A failed write of data that the pool needs makes it read-only.
  enum class Data { needed, disposable };

  explicit BlockSpace(Parts parts) : parts_(parts) {}

  [[nodiscard]] const DeviceSet& devices() const { return parts_.devices; }

  // Up to `blocks`, of the free space that is known in memory. Never blocks.
  Reservation reserve(std::uint64_t blocks, Placement placement);
  // Whether looking at the metadata would make more of it known.
  [[nodiscard]] bool needs_refill(SpaceClaim claim = {}) const {
    return parts_.allocator.needs_refill(claim);
  }
  Task<> refill(SpaceClaim claim);
  void refill_soon();
  // All the blocks or none, from the placements in their order. Blocks.
  Reservation reserve_all(std::uint64_t blocks, std::span<const Placement> placements);
  // Up to `blocks` of what is free in `range`, lowest first, whatever the device's capacity. Blocks.
  Reservation reserve_within(Extent range, std::uint64_t blocks);

  // `bytes` is aligned, and as long as the extents.
  Task<> write(std::span<const Extent> extents, std::span<std::byte> bytes, Data data);
  // As reserve_all(), for a reactor.
  Task<Reservation> find_place(std::uint64_t blocks, std::span<const Placement> placements);
  // Reserves a place for `bytes` and writes them there. It is empty if there is no room.
  Task<Reservation> write_anew(std::span<std::byte> bytes, std::span<const Placement> placements, Data data);
  // A guest's block counts against the file system from when it is accepted until it has been written.
  void accept_block() { parts_.headroom.change_unwritten(block_bytes); }
  // False if that has failed, and so has made the pool read-only.
  Task<bool> write_accepted(Extent place, std::span<iovec> pieces);

  Task<> read(std::span<const Extent> extents, std::span<std::byte> bytes) const;
  Task<> read(Extent start, std::span<iovec> pieces) const;
  // Blocks.
  void sync(const std::set<DeviceId>& places) const;
  // From before a commit syncs the devices until it has synced the metadata.
  void note_syncing(bool is_syncing) { is_syncing_ = is_syncing; }
  [[nodiscard]] bool is_syncing() const { return is_syncing_; }
  // Counts writes that wait for that to end, or refuses if all of them would then exceed `most_bytes`.
  bool try_to_hold_back(std::size_t bytes, std::size_t most_bytes);
  void end_holding_back(std::size_t bytes) { held_back_bytes_ -= bytes; }

  // Takes what a durable commit has freed, and makes reusable all that no reader needs any more. One caller
  // at a time.
  void free_when_unread(std::span<const FreedSpace> freed);
  // For a reservation that was kept for long, and whose return may let a refused write succeed.
  void release(Reservation reservation);
  // Tells the devices of some freed space, which makes sparse files shrink. False if there was none,
  // beyond the `kept_blocks` of each device that writers would take first. Blocks.
  bool discard_some(std::uint64_t kept_blocks = 0);

  [[nodiscard]] std::uint64_t free_blocks(SpaceClaim claim) const {
    return parts_.allocator.free_blocks(claim);
  }
  [[nodiscard]] SpaceAllocator::TierSpace tier_space(Placement placement) const {
    return parts_.allocator.tier_space(placement.tier, placement.claim);
  }
  // With what is reserved on it, or freed and not yet reusable.
  [[nodiscard]] std::uint64_t used_blocks(DeviceId place) const {
    return parts_.allocator.used_blocks(place);
  }
  // What lies beneath the devices and has no room for more writes, if anything, as a sentence. Cheap.
  [[nodiscard]] std::optional<std::string> find_shortage() const { return parts_.headroom.find_shortage(); }
  // The bytes that a move or a replay may write all the same.
  [[nodiscard]] std::uint64_t room_for_recovery() const { return parts_.headroom.room_for_recovery(); }
  // Runs `write`, which takes this many blocks, if they fit in that room. They count against it meanwhile, so
  // that those who write side by side cannot each take the last of it.
  bool write_if_room(std::uint64_t blocks, const std::function<void()>& write);
  // Whether it is time to give up what is disposable, and to hurry with what frees space.
  [[nodiscard]] bool is_short() const;
  // Whether a guest could not fill one more container.
  [[nodiscard]] bool is_exhausted() const;
  // Rises whenever blocks become reusable, or go back to the file system.
  [[nodiscard]] std::uint64_t freed_blocks() const { return freed_blocks_; }
  // Whether some will be reusable once a read or a discard has ended.
  [[nodiscard]] bool has_space_on_its_way() const { return pieces_on_their_way_ > 0; }

 private:
  const Parts parts_;
  Mutex taking_room_;
  std::vector<FreedSpace> quarantine_;
  std::atomic<bool> is_syncing_ = false;
  std::atomic<std::size_t> held_back_bytes_ = 0;
  std::atomic<std::uint64_t> freed_blocks_ = 0;
  std::atomic<std::size_t> pieces_on_their_way_ = 0;
};

}  // namespace slade
