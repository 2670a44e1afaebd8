#pragma once

#include <atomic>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "core/base/clock.h"
#include "core/base/mutex.h"
#include "core/format/deltas.h"
#include "core/format/records.h"

namespace slade {

// While a reader has a lease, the space that the container had when it was taken is not reused.
// Each time that a container frees space it starts a new lease, which the older ones keep alive.
struct LeaseLink {
  std::shared_ptr<LeaseLink> newer;
};
using Lease = std::shared_ptr<LeaseLink>;

// A container in memory. Thread-safe.
//
// A slot has two kinds of reference. Its *count* is changed only by commits, so it equals what is on
// disk. A *hold* is taken at once by whoever is about to refer to the slot, and the commit that records
// the reference turns it into a count. A slot with neither is dead for good.
class Container {
 public:
  // Roughly what a full one takes in memory.
  static constexpr std::size_t memory_bytes = 28 * kib;

  struct Stored {
    format::ContainerRecord record;
    std::vector<std::uint64_t> checksums;
    std::string counts;
    std::string forwards;
  };

  // A container that does not exist (any more), until restore() or open() says otherwise.
  explicit Container(ContainerId id) : id_(id) {}
  void restore(Stored stored);
  // A lease outlives eviction: the table passes it from one object for the id to the next.
  [[nodiscard]] std::weak_ptr<LeaseLink> lease() const;
  void adopt(Lease lease);
  void open(DomainId domain, VolumeId origin);

  [[nodiscard]] ContainerId id() const { return id_; }
  // As of the last commit, or the one under way.
  [[nodiscard]] format::ContainerRecord record() const;
  [[nodiscard]] bool has_writer() const;
  // Whether all that it knows is on disk, once no commit is under way on it.
  [[nodiscard]] bool is_at_rest() const;

  // Writing. `data` serves readers until finish_write(). The new slot starts with one hold.
  Slot append(const std::byte* data, const Fingerprint& fingerprint, std::uint64_t checksum, Extent place);
  // If the write failed, the container keeps a copy of the data.
  void finish_write(Slot slot, bool succeeded);

  // Holding. A dead slot, or one of another domain, is refused.
  bool try_hold(Slot slot, DomainId domain);
  // For one who has a hold on the slot already.
  void add_hold(Slot slot);
  void drop_hold(Slot slot);
  [[nodiscard]] bool is_alive(Slot slot) const;
  [[nodiscard]] bool is_marked_damaged(Slot slot) const;
  // A hole unless the slot is a forward.
  [[nodiscard]] BlockId forward_of(Slot slot) const;
  // Alive, and with bytes of its own.
  [[nodiscard]] bool keeps_bytes_of(Slot slot) const;

  // Reading.
  struct Location {
    enum class Kind { gone, forward, copied, on_device };
    Kind kind = Kind::gone;
    BlockId target;  // of a forward
    Extent place;    // the block, or where its frame starts
    std::uint64_t checksum = 0;
    bool is_marked_damaged = false;
    format::Tier tier = format::Tier::capacity;
    format::FramePart frame{};
    std::shared_ptr<const std::vector<Extent>> layout{};  // the extents in which the frame's offset counts

    [[nodiscard]] bool is_packed() const { return frame.length > 0; }
  };
  void note_read(Clock::Time now) { last_read_.store(now, std::memory_order_relaxed); }
  [[nodiscard]] Clock::Time last_read() const { return last_read_.load(std::memory_order_relaxed); }
  // Copies a block that is not on its device yet into `block`. Otherwise it may add to `leases`.
  Location locate(Slot slot, std::span<std::byte> block, std::vector<Lease>& leases) const;

  // The fingerprints that may not be in the metadata yet.
  struct Uncommitted {
    std::uint32_t first = 0;
    std::vector<Fingerprint> fingerprints;
  };
  [[nodiscard]] Uncommitted uncommitted() const;

  // Committing: all that follows is for the committer alone.
  struct NewSlots {
    std::vector<Fingerprint> fingerprints;
    std::vector<std::uint64_t> checksums;
    std::vector<Extent> extents;
  };
  NewSlots commit_slots(std::uint32_t count);
  // Blocks until the committed slots are on their devices. Throws if a write failed.
  void wait_for_writes();
  // The commit of those slots is durable.
  void forget_committed_fingerprints();
  // As wait_for_writes(), and then no more slots can come.
  void end_writing();
  void set_stage(format::ContainerRecord::Stage stage, std::uint32_t kept_duplicates = 0);
  void note_blocks_on_fast_tier();

  // Turns a hold into a count.
  void gain(Slot slot);
  // One more reference, in a copy of a map page that has one. As lose(), it is false if there is no such
  // slot, because its record was lost.
  bool share(Slot slot);
  bool lose(Slot slot);
  // Does nothing, and returns false, if the slot has died.
  bool forward(Slot slot, BlockId target);
  // What it adds to the usage of the volume that wrote it.
  [[nodiscard]] format::Usage usage() const;
  // The keys, with no values, that list it for the work that it needs.
  [[nodiscard]] std::vector<std::string> queue_keys() const;

  // Removes the forwards that are dead, and returns what they pointed at.
  std::vector<format::Cell> take_dead_forwards();
  struct Freed {
    std::vector<Extent> extents;
    std::weak_ptr<const void> readers;
  };
  // Gives up the container's space if no slot needs it any more.
  std::optional<Freed> take_dead_data();
  // Only a slot with a count and bytes of its own keeps the mark.
  void mark_damaged(Slot slot, bool is_damaged);
  // Gives the slot a block of its own, and frees the one that it may have had. Nothing if it needs none.
  // The checksum is set too, since a repair may have been unable to derive it.
  std::optional<Freed> patch(Slot slot, Extent place, std::uint64_t checksum);
  [[nodiscard]] std::vector<std::uint64_t> committed_checksums() const;
  struct Layout {
    format::Compression compression = format::Compression::none;
    format::Tier tier = format::Tier::capacity;
    std::vector<format::Frame> frames{};
    std::vector<Extent> extents{};  // none if only the compression that was tried is new
  };
  // The layout must have every slot that is alive. Nothing if the container has given up its data.
  std::optional<Freed> move_to(const Layout& layout);
  // Whether it is open, or has forwards or space that no count needs.
  [[nodiscard]] bool is_unsettled() const;
  // With neither space nor forwards.
  [[nodiscard]] bool is_empty() const;

 private:
  struct References {
    std::uint64_t count : 40 = 0;
    std::uint64_t holds : 24 = 0;
    [[nodiscard]] bool alive() const { return count > 0 || holds > 0; }
  };

  [[nodiscard]] bool is_forward(Slot slot) const { return !forwards_.empty() && forwards_[raw(slot)] != 0; }
  // False for a forward, and for a slot whose forward was lost from damaged metadata.
  [[nodiscard]] bool has_bytes(Slot slot) const;
  [[nodiscard]] bool is_unsettled_locked() const;
  // How much of its space counted slots need, in format::fullness_steps, rounded up.
  [[nodiscard]] unsigned fullness() const;
  // These count in the blocks of the extents.
  [[nodiscard]] std::vector<Extent> extents_of(std::uint64_t first, std::uint64_t end) const;
  [[nodiscard]] Extent block_at(std::uint64_t index) const;
  void place(Slot slot, Location& location) const;
  void set_extents(const std::vector<Extent>& extents);
  void add_extent(Extent extent);
  Freed give_up(std::vector<Extent> extents);
  // Adds `sign` to each tally that the slot belongs in.
  void tally(Slot slot, int sign);

  const ContainerId id_;
  mutable Mutex mutex_;
  ConditionVariable write_finished_;

  // Its `slots` are the committed ones, but its extents also cover those that are not.
  format::ContainerRecord record_{.stage = format::ContainerRecord::Stage::done, .extents = {}};
  std::vector<std::uint32_t> extent_ends_;
  std::shared_ptr<const std::vector<Extent>> layout_;  // as set_extents() left them
  Lease lease_ = std::make_shared<LeaseLink>();
  std::vector<std::uint64_t> checksums_;
  std::vector<References> references_;
  std::vector<std::uint64_t> forwards_;  // empty while there are none

  std::atomic<Clock::Time> last_read_{};
  bool has_writer_ = false;
  std::vector<const std::byte*> unwritten_;
  std::vector<Fingerprint> recent_fingerprints_;  // of the last slots
  std::vector<std::vector<std::byte>> failed_writes_;

  std::uint32_t holds_ = 0;
  std::uint32_t stored_slots_ = 0;
  std::uint32_t forward_slots_ = 0;
  std::uint32_t uncounted_forwards_ = 0;
};

using ContainerPtr = std::shared_ptr<Container>;

}  // namespace slade
