#pragma once

#include <map>
#include <memory>
#include <optional>
#include <vector>

#include "core/container/delta_table.h"
#include "core/container/slot_references.h"
#include "core/device/freed_space.h"
#include "core/format/keys.h"
#include "core/format/records.h"

namespace slade {

// While a reader has a lease, the space that the container had when it was taken is not reused.
// Each time that a container frees space it starts a new lease, which the older ones keep alive.
struct LeaseLink {
  std::shared_ptr<LeaseLink> newer;
};
using Lease = std::shared_ptr<LeaseLink>;

struct BlockLocation {
  enum class Kind { gone, forward, copied, on_device };

  Kind kind = Kind::gone;
  Extent place;  // the block, or where its frame starts
  std::uint64_t checksum = 0;
  bool is_marked_damaged = false;
  bool is_hint = false;  // it has no lease, so wrong bytes there prove nothing
  format::Tier tier = format::Tier::capacity;
  format::FramePart frame{};
  std::shared_ptr<const std::vector<Extent>> layout{};  // the extents in which the frame's offset counts
  bool is_delta = false;
  format::Bases bases{};  // a delta has none if damaged metadata has lost them

  [[nodiscard]] bool is_packed() const { return frame.length > 0; }
  // For a slot that lies in a frame. Gives the block of the extents that is to be its place.
  std::uint64_t set_frame(const format::FramePart& part,
                          const std::shared_ptr<const std::vector<Extent>>& extents);
};

// Where a move has put a container's blocks.
struct NewLayout {
  format::Compression compression = format::Compression::none;
  format::Tier tier = format::Tier::capacity;
  std::vector<format::Frame> frames{};
  std::vector<Extent> extents{};  // none if only the compression that was tried is new
  format::Effort effort = format::Effort::quick;
  Day day{};  // of the move
  std::vector<format::Delta> deltas{};
  // These could not be read, and have places full of zeros, so that they can still be healed.
  std::vector<Slot> unreadable{};
};

// How much of a container's space its stored slots need.
struct SpaceUse {
  std::uint64_t needed_bytes = 0;
  std::uint64_t whole_bytes = 0;

  // In format::fullness_steps, rounded up.
  [[nodiscard]] unsigned fullness() const {
    return static_cast<unsigned>((needed_bytes * format::fullness_steps + whole_bytes - 1) / whole_bytes);
  }
  [[nodiscard]] bool is_worth_compacting() const { return fullness() < format::fullness_steps; }
};

// Where the bytes of a container's slots lie, and their checksums. Not thread-safe.
class ContainerLayout {
 public:
  void restore(const format::ContainerRecord& record, std::vector<std::uint64_t> checksums,
               std::span<const format::Delta> deltas);
  // Fills in its part of a record, for the record's number of slots.
  void describe(format::ContainerRecord& record) const;

  [[nodiscard]] const Lease& lease() const { return lease_; }
  void adopt(Lease lease) { lease_ = std::move(lease); }

  [[nodiscard]] std::size_t heap_bytes() const;
  [[nodiscard]] bool has_space() const { return !extents_.empty(); }
  [[nodiscard]] bool lays_out(Slot slot) const;
  [[nodiscard]] bool is_patched(Slot slot) const { return patches_.contains(slot); }
  [[nodiscard]] format::Compression compression() const { return compression_; }
  [[nodiscard]] format::Tier tier() const { return tier_; }
  // Whether it compresses, and has not had the strong level.
  [[nodiscard]] bool is_weak() const;
  [[nodiscard]] bool is_delta(Slot slot) const { return delta_frames_[raw(slot)] && !is_patched(slot); }
  // Those that refer to their bases. A dead one does until it is settled.
  [[nodiscard]] const DeltaTable& deltas() const { return deltas_; }
  [[nodiscard]] std::uint32_t stored_deltas(const SlotReferences& references) const;
  // It must have space. The block is gone if a move has left it behind.
  [[nodiscard]] BlockLocation locate(Slot slot) const;
  // These two are for slots from `first` up to `end` that have not been moved.
  [[nodiscard]] std::vector<Extent> extents_of(std::uint32_t first, std::uint32_t end) const;
  [[nodiscard]] std::vector<std::uint64_t> checksums_of(std::uint32_t first, std::uint32_t end) const;
  // It must have space, for this many slots.
  [[nodiscard]] SpaceUse use(const SlotReferences& references, std::uint32_t slots) const;

  void append(Extent place, std::uint64_t checksum);
  // For one that is empty.
  void fill(const NewLayout& layout, std::vector<std::uint64_t> checksums);
  // Unless it has a date, or is not compressed.
  void date(Day today);
  void note_blocks_on_fast_tier() { tier_ = format::Tier::fast; }
  // Removes those that no longer need their bases, and gives them.
  std::vector<format::Delta> take_dead_deltas(const SlotReferences& references);
  // These three give the space that it no longer needs.
  FreedSpace patch(Slot slot, Extent place, std::uint64_t checksum);
  FreedSpace move_to(const NewLayout& layout, const std::bitset<container_slots>& released_deltas = {});
  FreedSpace clear();

 private:
  [[nodiscard]] Extent block_at(std::uint64_t index) const;
  void set_extents(const std::vector<Extent>& extents);
  void set_frames(std::vector<format::Frame> frames);
  void add_extent(Extent extent);
  FreedSpace give_up(std::vector<Extent> extents);
  FreedSpace give_up_all();

  std::vector<Extent> extents_;
  std::vector<std::uint32_t> extent_ends_;                     // in blocks from the start of the first
  std::shared_ptr<const std::vector<Extent>> shared_extents_;  // as set_extents() left them
  std::vector<format::Frame> frames_;
  // The last answer of use(), which goes through every frame, and which a commit asks four times.
  mutable SpaceUse use_;
  mutable std::optional<std::uint64_t> use_version_;
  // The same for stored_deltas().
  mutable std::uint32_t stored_deltas_ = 0;
  mutable std::optional<std::uint64_t> stored_deltas_version_;
  std::map<Slot, Extent> patches_;
  std::bitset<container_slots> delta_frames_;
  DeltaTable deltas_;
  std::uint32_t framed_slots_ = 0;
  std::vector<std::uint64_t> checksums_;
  format::Compression compression_ = format::Compression::none;
  format::Effort effort_ = format::Effort::quick;
  Day compressed_on_{};
  format::Tier tier_ = format::Tier::capacity;
  Lease lease_ = std::make_shared<LeaseLink>();
};

}  // namespace slade
