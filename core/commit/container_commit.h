#pragma once

#include <map>
#include <vector>

#include "core/container/container_editor.h"
#include "core/container/damage_list.h"
#include "core/device/device_set.h"
#include "core/device/space_allocator.h"
#include "core/journal/changes.h"

namespace slade {

// The container side of one commit: it applies the journal's changes to the containers in memory and
// writes their amendments into a batch. It must live until the batch is durable, since it is what keeps
// the changed containers from being evicted and read back in their older state.
//
// It loads no container for the sake of a count. Changes to one that is not in memory are *deferred*: they go
// blind into a record of their own, which the Recounter brings back later. That may have gains, so until then
// the container's losses are deferred too, or a count could reach zero too early.
class ContainerCommit {
 public:
  struct Parts {
    const Metadata& metadata;
    ContainerTable& containers;
    DamageList& damage;
    SpaceAllocator& allocator;
    const DeviceSet& devices;
    std::size_t containers_per_commit;
  };

  explicit ContainerCommit(Parts parts, Day today = {}) : parts_(parts), today_(today) {}

  // Blocks until the containers that are sealed are on their devices. `changes` must last until write().
  void apply(const Changes& changes);
  // Also looks at the containers that the last commit left unsettled.
  void revisit(std::span<const ContainerPtr> unsettled);
  // The same for those that a crash or a repair left, which it reads.
  void recover_unsettled();
  // Seals abandoned containers, releases what dead forwards and deltas name, and frees dead space.
  void settle();
  // Call it before write().
  void write_read_copies(const Changes& changes, Metadata::Batch& batch);
  void write(Metadata::Batch& batch);
  // The batch is durable.
  void finish(Clock::Time now);

  [[nodiscard]] const std::vector<Extent>& allocated() const { return allocated_; }
  [[nodiscard]] const std::vector<FreedSpace>& freed() const { return freed_; }
  // The blocks that have lost their last reference.
  [[nodiscard]] const std::vector<BlockId>& dead() const { return dead_; }
  // Changes to the usage of the volumes that wrote the containers. Complete after write().
  [[nodiscard]] const std::map<VolumeId, format::Usage>& usage() const { return usage_; }
  // Whether recovery stopped at the memory limit, so that another commit would get further.
  [[nodiscard]] bool was_cut_short() const { return was_cut_short_; }
  // Those that are still unsettled, other than by having a writer. Known after write().
  [[nodiscard]] std::vector<ContainerPtr> left_unsettled() const;

 private:
  struct Touched {
    ContainerPtr container;
    format::ContainerRecord record_before;
    format::Usage usage_before;
    std::vector<std::string> queue_keys_before;
    bool awaits_settling = false;
    bool leaves_index_entries = false;
    bool changes_damage = false;
    bool changes_checksums = false;  // other than by adding to them
    std::span<const Fingerprint> new_fingerprints;
    std::span<const format::Anchor> new_anchors;
    bool indexes_anchors = false;
    bool replaces_deltas = false;
    std::vector<format::Delta> released_deltas;  // without their bases
    std::uint64_t deaths = 0;
    ContainerEditor::NewSlots new_slots;
    std::vector<format::Cell> count_changes;
    std::vector<format::Cell> forward_changes;

    [[nodiscard]] ContainerEditor edit() const { return ContainerEditor(*container); }
  };

  Touched& touch(ContainerId id);
  void add_new_blocks(const Changes& changes);
  void gain(BlockId id, format::Reference kind = format::Reference::user);
  void change_counts(std::span<const BlockId> ids, std::int64_t change,
                     format::Reference kind = format::Reference::user);
  Touched* touch_for_count(ContainerId id, bool is_loss);
  void count(Touched& touched, format::Cell change);
  void recount(const Changes::Recount& recount);
  void merge(Changes::Merge merge);
  void move(const Changes::Move& move);
  void exchange_bases(const Changes::Move& move, std::span<const format::Delta> before, bool has_moved);
  void release_bases(std::span<const format::Delta> deltas);
  void take_up(std::span<const Extent> written, std::optional<FreedSpace> freed);
  // Null if the container's records are damaged. It is then left as it is, which can only leak space.
  Touched* touch_if_readable(ContainerId id);
  void settle(Touched& touched);
  void write(Touched& touched, Metadata::Batch& batch);
  static void write_lists(const Touched& touched, const format::ContainerRecord& record,
                          Metadata::Batch& batch);
  static void write_anchors(const Touched& touched, DomainId domain, Metadata::Batch& batch);
  static void write_deltas(Touched& touched, Metadata::Batch& batch);
  static void write_locators(const Touched& touched, const format::ContainerRecord& record,
                             Metadata::Batch& batch);

  const Parts parts_;
  const Day today_;
  std::map<ContainerId, Touched> touched_;
  std::map<ContainerId, std::vector<format::Cell>> deferred_;
  std::vector<ContainerId> no_longer_deferred_;
  std::set<ContainerId> unreadable_;
  Touched* last_touched_ = nullptr;
  std::vector<Touched*> to_settle_;
  std::vector<Extent> allocated_;
  std::vector<FreedSpace> freed_;
  std::vector<BlockId> dead_;
  std::map<VolumeId, format::Usage> usage_;
  bool was_cut_short_ = false;
  std::vector<ContainerPtr> passed_over_;  // unsettled, and not revisited
};

}  // namespace slade
