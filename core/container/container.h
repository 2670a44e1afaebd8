#pragma once

#include <atomic>
#include <memory>
#include <set>
#include <span>
#include <vector>

#include "core/base/clock.h"
#include "core/base/fading_sum.h"
#include "core/base/mutex.h"
#include "core/container/container_layout.h"
#include "core/container/slot_references.h"

namespace slade {

// A container in memory, as writers, readers and background jobs see it. What is on disk of it changes only
// through a ContainerEditor. Thread-safe.
class Container {
 public:
  struct Stored {
    format::ContainerRecord record;
    std::vector<std::uint64_t> checksums;
    std::string counts;
    std::string forwards;
    std::vector<format::Delta> deltas{};
  };
  // The fingerprints that may not be in the metadata yet.
  struct Uncommitted {
    std::uint32_t first = 0;
    std::vector<Fingerprint> fingerprints;
  };

  // A container that does not exist (any more), until restore() or open() says otherwise.
  explicit Container(ContainerId id) : id_(id) {}
  void restore(Stored stored);
  void open(DomainId domain, VolumeId origin);
  // A lease outlives eviction: the table passes it from one object for the id to the next.
  [[nodiscard]] std::weak_ptr<LeaseLink> lease() const;
  void adopt(Lease lease);

  [[nodiscard]] ContainerId id() const { return id_; }
  // These three are as of the last commit, or the one under way.
  [[nodiscard]] format::ContainerRecord record() const;
  // What it adds to the usage of the volume that wrote it.
  [[nodiscard]] format::Usage usage() const;
  // The keys, with no values, that list it for the work that it needs.
  [[nodiscard]] std::vector<std::string> queue_keys() const;
  // Cheaper than record(), for those who choose among many containers.
  struct Summary {
    VolumeId origin{};
    // Whether it is post-processed, has stored blocks, and has none that is damaged.
    bool can_give_up_blocks = false;
    // So few blocks are stored in it that they belong with those of others, and not all are bases.
    bool is_thin = false;
    bool is_ordered = false;
    DomainId domain{};
  };
  [[nodiscard]] Summary summary() const;
  // What decides whether a slot may be a base, or become a delta, or be relocated.
  struct Role {
    // Whether it is post-processed, mapped, sound as far as is known, and has bytes that need no base.
    bool can_be_base = false;
    bool is_orphan = false;
    std::uint64_t deltas_on_it = 0;
  };
  [[nodiscard]] Role role_of(Slot slot) const;
  // Its share of its frame, for a slot that has a place.
  [[nodiscard]] std::uint32_t stored_bytes_of(Slot slot) const;
  // None unless it is a delta.
  [[nodiscard]] format::Bases bases_of(Slot slot) const;
  [[nodiscard]] std::vector<format::Delta> deltas() const;
  // Whether its blocks have lately been dying so fast that work on them would be wasted.
  [[nodiscard]] bool is_hot(Clock::Time now) const;

  // With its place in the table. One that is being written counts as full.
  [[nodiscard]] std::size_t memory_bytes() const;
  [[nodiscard]] bool has_writer() const;
  // Whether all that it knows is on disk, once no commit is under way on it.
  [[nodiscard]] bool is_at_rest() const;
  [[nodiscard]] Uncommitted uncommitted() const;
  // Zero unless the metadata has changes to its counts that are deferred. It rises after each commit that
  // adds some. Until they are applied, a slot that has died may seem alive, but never the reverse.
  [[nodiscard]] std::uint64_t deferrals() const { return deferrals_; }

  // `data` serves readers until finish_write(). The new slot starts with one hold.
  Slot append(const std::byte* data, const Fingerprint& fingerprint, std::uint64_t checksum, Extent place);
  // If the write failed, the container keeps a copy of the data.
  void finish_write(Slot slot, bool succeeded);

  // Gives a container that has just been opened all its blocks, which are on the devices. Each slot starts
  // with one hold.
  void fill(const NewLayout& layout, std::vector<Fingerprint> fingerprints,
            std::vector<std::uint64_t> checksums, bool is_ordered);

  [[nodiscard]] bool is_alive(Slot slot) const;
  [[nodiscard]] bool is_marked_damaged(Slot slot) const;
  // Throws Cause::damage if the counts could not take these additions.
  void require_countable(std::span<const format::Cell> changes) const;
  // Alive, and with bytes of its own.
  [[nodiscard]] bool keeps_bytes_of(Slot slot) const;
  // Copies a block that is not on its device yet into `block`. Otherwise it may add to `leases`.
  BlockLocation locate(Slot slot, std::span<std::byte> block, std::vector<Lease>& leases) const;
  void note_read(Clock::Time now) { last_read_.store(now, std::memory_order_relaxed); }
  [[nodiscard]] Clock::Time last_read() const { return last_read_.load(std::memory_order_relaxed); }

 private:
  friend class ContainerEditor;
  friend class ContainerTable;
  friend class Hold;
  friend class Resolver;
  using Stage = format::ContainerRecord::Stage;

  // A dead slot, or one of another domain, is refused.
  bool try_hold(Slot slot, DomainId domain);
  void add_hold(Slot slot);
  void drop_hold(Slot slot);
  [[nodiscard]] BlockId forward_of(Slot slot) const;

  void require_countable(format::Cell change) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // False for a forward, and for a slot whose forward was lost from damaged metadata.
  [[nodiscard]] bool has_bytes(Slot slot) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // Whether it is open, or has forwards, bases or space that no count needs.
  [[nodiscard]] bool is_unsettled() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  [[nodiscard]] bool is_movable() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  [[nodiscard]] bool can_give_up_blocks() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  [[nodiscard]] bool is_thin() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  [[nodiscard]] bool is_unsearched() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  [[nodiscard]] bool is_weak() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  [[nodiscard]] bool is_rewritable() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  const ContainerId id_;
  std::atomic<Clock::Time> last_read_{};
  std::atomic<std::uint64_t> deferrals_ = 0;
  mutable Mutex mutex_;
  SlotReferences references_ ABSL_GUARDED_BY(mutex_);
  ContainerLayout layout_ ABSL_GUARDED_BY(mutex_);
  Stage stage_ ABSL_GUARDED_BY(mutex_) = Stage::done;
  DomainId domain_ ABSL_GUARDED_BY(mutex_){};
  VolumeId origin_ ABSL_GUARDED_BY(mutex_){};
  std::uint32_t committed_slots_ ABSL_GUARDED_BY(mutex_) = 0;
  std::uint32_t kept_duplicates_ ABSL_GUARDED_BY(mutex_) = 0;
  std::set<Slot> damaged_ ABSL_GUARDED_BY(mutex_);
  bool is_surveyed_ ABSL_GUARDED_BY(mutex_) = true;
  bool is_ordered_ ABSL_GUARDED_BY(mutex_) = false;
  bool is_searched_ ABSL_GUARDED_BY(mutex_) = false;
  FadingSum recent_deaths_ ABSL_GUARDED_BY(mutex_){std::chrono::seconds(3)};

  bool has_writer_ ABSL_GUARDED_BY(mutex_) = false;
  ConditionVariable write_finished_;
  std::vector<const std::byte*> unwritten_ ABSL_GUARDED_BY(mutex_);
  std::vector<Fingerprint> recent_fingerprints_ ABSL_GUARDED_BY(mutex_);  // of the last slots
  std::vector<std::vector<std::byte>> failed_writes_ ABSL_GUARDED_BY(mutex_);
};

using ContainerPtr = std::shared_ptr<Container>;

}  // namespace slade
