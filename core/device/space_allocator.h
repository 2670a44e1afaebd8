#pragma once

#include <map>
#include <vector>

#include "core/base/mutex.h"
#include "core/base/range_set.h"
#include "core/format/amendments.h"
#include "core/format/records.h"
#include "core/metadata/metadata.h"

namespace slade {

// How far an allocation may go.
struct SpaceClaim {
  // It leaves free what compaction needs to make more room.
  bool leaves_reserve = false;
  // It may use all of a device whose capacity has been set lower. For work that the pool needs to recover.
  bool passes_capacity = false;
};

inline constexpr SpaceClaim as_guest{.leaves_reserve = true};

// Hands out device space, striped RAID-0. Thread-safe.
//
// Each device is divided into zones, whose records are read only when needed, so neither memory nor
// start-up time follows the size of the pool. Blocks on which memory and the committed record differ
// (handed out but not committed, or freed but not yet reusable) are "in flux", and keep their zone in
// memory. Freeing reads no zone: in one that is absent the blocks are "withheld" from whoever reads it.
class SpaceAllocator {
 public:
  static constexpr std::uint64_t stripe_blocks = 16;

  struct DeviceSpace {
    std::uint64_t blocks = 0;  // the end of its address range
    std::uint64_t capacity_blocks = 0;
    std::uint64_t used_blocks = 0;
    format::Tier tier = format::Tier::capacity;
    format::DeviceState state = format::DeviceState::online;
  };
  struct TierSpace {
    std::uint64_t capacity_blocks = 0;
    std::uint64_t free_blocks = 0;
  };

  SpaceAllocator(const Metadata& metadata, const std::vector<DeviceSpace>& devices);

  // Up to `blocks` from the zones in memory, in the order in which to fill them. Never blocks.
  std::vector<Extent> allocate(std::uint64_t blocks, format::Tier tier = format::Tier::capacity,
                               SpaceClaim claim = {});

  // Up to `blocks` of what is free in `range`, lowest first, whatever the device's capacity. Blocks.
  std::vector<Extent> allocate_within(Extent range, std::uint64_t blocks);
  // Adds the next device, or enlarges one. Its used blocks stay as they are.
  void set_device(DeviceId place, DeviceSpace device);
  // A device that is not online gives no more space. Guests must leave room for what a leaving one holds.
  void set_state(DeviceId place, format::DeviceState state);
  // With all that is reserved on it, or freed and not yet reusable.
  [[nodiscard]] std::uint64_t used_blocks(DeviceId place) const;

  // Whether some device is short of known free space and has zones that were not looked at.
  [[nodiscard]] bool needs_refill(SpaceClaim claim = {}) const;
  // Blocks.
  void refill(SpaceClaim claim = {});

  // An allocation has been committed.
  void confirm(Extent extent);
  // A commit is about to free `extent`.
  void prepare_to_free(Extent extent);
  // Makes reusable an allocation that was never used, or an extent whose freeing has been committed.
  void give_back(Extent extent);

  // Sets aside some free space that the devices may not know to be free, until end_discard(). It is empty
  // if the search has not found any yet, and nothing if there is none beyond the `kept_blocks` that each
  // device may keep for writers. Blocks.
  std::optional<Extent> begin_discard(std::uint64_t kept_blocks = 0);
  void end_discard(Extent extent);

  [[nodiscard]] std::uint64_t free_blocks(SpaceClaim claim) const;

  [[nodiscard]] TierSpace tier_space(format::Tier tier, SpaceClaim claim = {}) const;

  // Adds to `batch` that `extent` is now used, or free.
  static void record(Metadata::Batch& batch, Extent extent, bool used);

 private:
  struct Space : DeviceSpace {
    RangeSet free;                                   // blocks, of the zones in memory
    std::map<std::uint64_t, std::uint64_t> in_flux;  // a count for each zone in memory
    RangeSet unexplored;                             // zones not in memory that may have free blocks

    RangeSet withheld;  // blocks, of the zones not in memory
    // It is reset if that zone's record may have been read too early to show what has been given back.
    std::optional<std::uint64_t> zone_being_read;

    RangeSet undiscarded;        // of `free`
    RangeSet undiscarded_zones;  // not in memory

    [[nodiscard]] std::uint64_t room(SpaceClaim claim) const;
    [[nodiscard]] bool needs_refill(SpaceClaim claim) const;
    Extent take(DeviceId device, std::uint64_t most);
    Extent hand_out(Extent extent);
    void change_flux(Extent extent, std::int64_t sign);
    void give_back(std::uint64_t zone, RangeSet::Range range);
    void take_in(std::uint64_t zone, std::span<const format::ZoneChange> free_runs);
    void shed_zones();
  };

  [[nodiscard]] std::uint64_t room(SpaceClaim claim) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  bool find_undiscarded_zones() ABSL_EXCLUSIVE_LOCKS_REQUIRED(loading_) ABSL_LOCKS_EXCLUDED(mutex_);
  void load_zone(DeviceId device, std::uint64_t zone) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loading_)
      ABSL_LOCKS_EXCLUDED(mutex_);
  [[nodiscard]] std::uint64_t last_recorded_zone(DeviceId device) const;
  [[nodiscard]] bool has_in_memory(DeviceId device, std::uint64_t zone) const ABSL_LOCKS_EXCLUDED(mutex_);
  [[nodiscard]] IdRange<DeviceId> devices() const ABSL_LOCKS_EXCLUDED(mutex_);

  const Metadata& metadata_;
  Mutex loading_;  // only its holder brings zones in or sheds them
  // What an earlier run discarded is not recorded, so each run goes once through the zones.
  std::optional<std::uint64_t> next_zone_to_search_ ABSL_GUARDED_BY(loading_) = 0;
  mutable Mutex mutex_;
  std::vector<Space> spaces_ ABSL_GUARDED_BY(mutex_);                   // resized only under both locks
  std::array<std::uint32_t, 2> next_device_ ABSL_GUARDED_BY(mutex_){};  // by tier
};

}  // namespace slade
