#include "core/commit/container_commit.h"

#include <algorithm>

#include "core/base/error.h"
#include "core/base/log.h"
#include "core/format/hooks.h"
#include "core/format/slot_lists.h"

namespace slade {
namespace {

using format::Table;
using Stage = format::ContainerRecord::Stage;

void update_queues(Metadata::Batch& batch, const std::vector<std::string>& before,
                   const std::vector<std::string>& after) {
  for (const std::string& key : before) {
    if (std::find(after.begin(), after.end(), key) == after.end()) batch.erase(key);
  }
  for (const std::string& key : after) {
    if (std::find(before.begin(), before.end(), key) == before.end()) batch.put(key, "");
  }
}

}  // namespace

ContainerCommit::Touched& ContainerCommit::touch(ContainerId id) {
  if (last_touched_ == nullptr || last_touched_->container->id() != id) {
    auto found = touched_.find(id);
    if (found == touched_.end()) {
      Touched first;
      first.container = parts_.containers.load(id);
      first.record_before = first.container->record();
      first.usage_before = first.container->usage();
      first.queue_keys_before = first.container->queue_keys();
      first.edit().note_surveyed(today_);
      found = touched_.emplace(id, std::move(first)).first;
    }
    last_touched_ = &found->second;
  }
  if (!std::exchange(last_touched_->awaits_settling, true)) to_settle_.push_back(last_touched_);
  return *last_touched_;
}

ContainerCommit::Touched* ContainerCommit::touch_if_readable(ContainerId id) {
  if (unreadable_.contains(id)) return nullptr;
  try {
    return &touch(id);
  } catch (const Error& error) {
    if (!error.is(Cause::damage)) throw;
    log::error("container {} is set aside until \"sladectl check --repair\": {}", raw(id), error.what());
    unreadable_.insert(id);
    return nullptr;
  }
}

void ContainerCommit::apply(const Changes& changes) {
  add_new_blocks(changes);
  for (const ContainerId id : changes.sealed) touch(id).edit().end_writing();
  // Gains come first, so that no count passes below zero on the way.
  for (const BlockId id : changes.gained) gain(id);
  for (const Changes::Recount& each : changes.recounts) recount(each);
  for (const Changes::PageCopy& copy : changes.page_copies) {
    if (!copy.is_leaf) continue;
    const std::vector<std::uint64_t> cells = format::decode_assignments(copy.cells);
    std::vector<BlockId> ids(cells.begin(), cells.end());
    std::erase(ids, BlockId());
    change_counts(ids, +1);
  }
  for (const Changes::Merge& each : changes.merges) merge(each);
  change_counts(changes.lost, -1);
  for (const auto& [id, is_damaged] : changes.verdicts)
    touch(id.container()).edit().mark_damaged(id.slot(), is_damaged);
  for (const auto& [id, place, checksum] : changes.patches) {
    Touched& touched = touch(id.container());
    touched.changes_checksums = true;
    take_up({&place, 1}, touched.edit().patch(id.slot(), place, checksum));
  }
  for (const Changes::Move& each : changes.moves) move(each);
  for (const ContainerId id : changes.surveyed) touch_if_readable(id);
  for (const Changes::Processed& each : changes.processed) {
    touch(each.id).edit().set_stage(each.has_index_entries ? Stage::indexed : Stage::done,
                                    each.kept_duplicates);
  }
}

void ContainerCommit::add_new_blocks(const Changes& changes) {
  for (const auto& [id, count] : changes.appended) {
    Touched& touched = touch(id);
    touched.new_slots = touched.edit().commit_slots(count);
    for (const Extent& extent : touched.new_slots.extents) {
      allocated_.push_back(extent);
      if (parts_.devices.tier_of(extent.device) == format::Tier::fast)
        touched.edit().note_blocks_on_fast_tier();
    }
  }
}

void ContainerCommit::finish(Clock::Time now) {
  for (const Extent& extent : allocated_) parts_.allocator.confirm(extent);
  for (const auto& [id, changes] : deferred_) parts_.containers.note_deferral(id);
  for (auto& [id, touched] : touched_) {
    if (!touched.new_slots.fingerprints.empty()) touched.edit().forget_committed_fingerprints();
    parts_.containers.note_changed(*touched.container);
    if (touched.deaths > 0) touched.edit().note_deaths(touched.deaths, now);
    if (touched.changes_damage) parts_.damage.update(*touched.container);
  }
}

void ContainerCommit::gain(BlockId id, format::Reference kind) {
  Touched& touched = touch(id.container());
  touched.edit().gain(id.slot(), kind);
  touched.count_changes.push_back(format::addition(id.slot(), +1, kind));
}

// Null if the change is to be deferred.
ContainerCommit::Touched* ContainerCommit::touch_for_count(ContainerId id, bool is_loss) {
  const bool is_deferred_now = deferred_.contains(id);
  if (is_deferred_now && is_loss) return nullptr;
  if (const auto known = touched_.find(id); known != touched_.end())
    return is_loss && known->second.container->deferrals() > 0 ? nullptr : &touch(id);
  const ContainerPtr container = is_deferred_now ? nullptr : parts_.containers.find(id);
  if (!container) return nullptr;
  // A gain must count at once if it may be a hold alone that keeps its slot alive.
  const bool cannot_wait = !is_loss && !container->is_at_rest();
  const bool has_room = touched_.size() < parts_.containers_per_commit || container->has_writer();
  return cannot_wait || (container->deferrals() == 0 && has_room) ? &touch(id) : nullptr;
}

void ContainerCommit::change_counts(std::span<const BlockId> ids, std::int64_t change,
                                    format::Reference kind) {
  for (auto id = ids.begin(); id != ids.end();) {
    const ContainerId container = id->container();
    Touched* const touched = touch_for_count(container, change < 0);
    std::vector<format::Cell>* const deferred = touched == nullptr ? &deferred_[container] : nullptr;
    for (; id != ids.end() && id->container() == container; ++id) {
      const format::Cell cell = format::addition(id->slot(), change, kind);
      touched != nullptr ? count(*touched, cell) : deferred->push_back(cell);
    }
  }
}

void ContainerCommit::count(Touched& touched, format::Cell change) {
  const Slot slot = format::slot_in(change);
  if (!touched.edit().change_count(change)) return;
  touched.count_changes.push_back(change);
  if (!touched.container->is_alive(slot)) dead_.emplace_back(touched.container->id(), slot);
}

void ContainerCommit::recount(const Changes::Recount& recount) {
  Touched& touched = touch(recount.id);
  for (const format::Cell change : recount.changes) count(touched, change);
  if (touched.edit().end_deferral(recount.deferrals)) return no_longer_deferred_.push_back(recount.id);
  std::vector<format::Cell>& taken_back = deferred_[recount.id];
  for (const format::Cell change : recount.changes) taken_back.push_back({change.index, 0 - change.value});
}

// A container that has refused newly written space frees nothing.
void ContainerCommit::take_up(std::span<const Extent> written, std::optional<FreedSpace> freed) {
  if (!freed) {
    for (const Extent& extent : written) parts_.allocator.give_back(extent);
    return;
  }
  allocated_.insert(allocated_.end(), written.begin(), written.end());
  freed_.push_back(std::move(*freed));
}

void ContainerCommit::merge(Changes::Merge merge) {
  Touched& duplicate = touch(merge.duplicate.container());
  if (!duplicate.edit().forward(merge.duplicate.slot(), merge.canonical)) {
    touch(merge.canonical.container()).edit().drop_hold(merge.canonical.slot());
    return;
  }
  duplicate.forward_changes.push_back({raw(merge.duplicate.slot()), merge.canonical.packed()});
  if (!merge.is_relocation) ++usage_[duplicate.record_before.origin].post_deduplicated;
  gain(merge.canonical);
}

void ContainerCommit::move(const Changes::Move& move) {
  Touched& touched = touch(move.id);
  const std::vector<format::Delta> before = touched.container->deltas();
  const NewLayout& layout = move.layout;
  std::optional<FreedSpace> freed = touched.edit().move_to(layout, move.new_deltas);
  const bool is_accepted = freed.has_value();
  take_up(layout.extents, std::move(freed));
  if (!layout.extents.empty()) {
    exchange_bases(move, before, is_accepted);
    touched.replaces_deltas =
        touched.replaces_deltas || (is_accepted && !(before.empty() && layout.deltas.empty()));
  }
  if (!is_accepted) return;
  if (move.ends_search) touched.edit().note_searched();
  touched.indexes_anchors = touched.indexes_anchors || move.ends_search;
  if (!move.anchors.empty()) touched.new_anchors = move.anchors;
  if (move.fingerprints.empty()) return;
  touched.new_fingerprints = move.fingerprints;
  touched.changes_checksums = true;
}

// A delta that a move keeps as it is changes no count.
void ContainerCommit::exchange_bases(const Changes::Move& move, std::span<const format::Delta> before,
                                     bool has_moved) {
  std::bitset<container_slots> is_kept;
  for (const auto& [slot, bases] : move.layout.deltas) {
    is_kept[raw(slot)] = !std::ranges::binary_search(move.new_deltas, slot);
    if (is_kept[raw(slot)]) continue;
    for (const BlockId base : bases) {
      if (!has_moved) {
        touch(base.container()).edit().drop_hold(base.slot());
        continue;
      }
      invariant(touch(base.container()).edit().has_own_bytes(base.slot()),
                "a base is no delta and no forward");
      gain(base, format::Reference::delta);
    }
  }
  if (!has_moved) return;
  std::vector<format::Delta> replaced(before.begin(), before.end());
  std::erase_if(replaced, [&](const format::Delta& delta) { return is_kept[raw(delta.slot)]; });
  release_bases(replaced);
}

void ContainerCommit::release_bases(std::span<const format::Delta> deltas) {
  std::vector<BlockId> ids;
  for (const format::Delta& delta : deltas) ids.insert(ids.end(), delta.bases.begin(), delta.bases.end());
  std::ranges::sort(ids);
  change_counts(ids, -1, format::Reference::delta);
}

void ContainerCommit::revisit(std::span<const ContainerPtr> unsettled) {
  for (const ContainerPtr& container : unsettled)
    container->is_at_rest() ? void(touch(container->id())) : passed_over_.push_back(container);
}

std::vector<ContainerPtr> ContainerCommit::left_unsettled() const {
  std::vector<ContainerPtr> left;
  for (const ContainerPtr& container : passed_over_) {
    if (!touched_.contains(container->id())) left.push_back(container);
  }
  for (const auto& [id, touched] : touched_) {
    if (touched.edit().is_unsettled() && !touched.container->has_writer()) left.push_back(touched.container);
  }
  return left;
}

void ContainerCommit::recover_unsettled() {
  std::size_t left = parts_.containers_per_commit / 2;
  parts_.metadata.scan(Table::unsettled, 0, [&](std::uint64_t id, std::string_view /*value*/) {
    const ContainerPtr in_memory = parts_.containers.find(ContainerId{id});
    if (in_memory && !in_memory->is_at_rest()) {
      // It may not settle yet, so it must not use up the limit.
      if (!in_memory->has_writer()) passed_over_.push_back(in_memory);
      return true;
    }
    if (left == 0) {
      was_cut_short_ = true;
      return false;
    }
    if (touch_if_readable(ContainerId{id}) != nullptr) --left;
    return true;
  });
}

void ContainerCommit::settle() {
  while (!to_settle_.empty()) {
    Touched& touched = *to_settle_.back();
    to_settle_.pop_back();
    touched.awaits_settling = false;
    if (!touched.container->has_writer() && touched.edit().is_unsettled()) settle(touched);
  }
}

void ContainerCommit::settle(Touched& touched) {
  const Container& container = *touched.container;
  if (container.record().stage == Stage::open) touched.edit().set_stage(Stage::pending);
  for (const format::Cell& forward : touched.edit().take_dead_forwards()) {
    touched.forward_changes.push_back({forward.index, 0});
    change_counts(std::array{BlockId(forward.value)}, -1);
  }
  const std::vector<format::Delta> dead = touched.edit().take_dead_deltas();
  for (const format::Delta& delta : dead) touched.released_deltas.push_back({delta.slot});
  release_bases(dead);
  if (std::optional<FreedSpace> freed = touched.edit().take_dead_data()) {
    const format::ContainerRecord record = container.record();
    touched.leaves_index_entries = record.stage == Stage::indexed || record.is_searched;
    touched.edit().set_stage(Stage::done);
    freed_.push_back(std::move(*freed));
  }
}

// A copy container's readers need no lease, since they verify each copy and fall back on the original.
void ContainerCommit::write_read_copies(const Changes& changes, Metadata::Batch& batch) {
  for (const auto& [id, record] : changes.added_read_copies) {
    batch.put(format::key(Table::read_copy, id), format::encode(record));
    allocated_.insert(allocated_.end(), record.extents.begin(), record.extents.end());
  }
  for (const auto& [id, record] : changes.dropped_read_copies) {
    batch.erase(format::key(Table::read_copy, id));
    freed_.push_back({record.extents, {}});
  }
}

void ContainerCommit::write(Metadata::Batch& batch) {
  for (auto& [id, touched] : touched_) write(touched, batch);
  for (const ContainerId id : no_longer_deferred_) batch.erase(format::key(Table::deferred_counts, id));
  for (const auto& [id, changes] : deferred_)
    batch.amend(format::key(Table::deferred_counts, id), format::encode_additions(changes));
  // A container can be born and die in one commit, so the order matters.
  for (const Extent& extent : allocated_) SpaceAllocator::record(batch, extent, true);
  for (const FreedSpace& freed : freed_) {
    for (const Extent& extent : freed.extents) {
      parts_.allocator.prepare_to_free(extent);
      SpaceAllocator::record(batch, extent, false);
    }
  }
}

void ContainerCommit::write_lists(const Touched& touched, const format::ContainerRecord& record,
                                  Metadata::Batch& batch) {
  const auto key = [&](Table table) { return format::key(table, touched.container->id()); };
  const ContainerEditor::NewSlots& added = touched.new_slots;
  batch.amend(key(Table::fingerprints), format::encode(added.fingerprints));
  batch.amend(key(Table::hooks),
              format::encode_hooks(record.domain, touched.record_before.slots, added.fingerprints));
  batch.amend(key(Table::checksums), format::encode(added.checksums));
  if (touched.changes_checksums) {
    // One with frames takes no more slots.
    const std::vector<std::uint64_t> checksums = touched.edit().committed_checksums();
    batch.put(key(Table::checksums),
              record.frames.empty() ? format::encode(checksums) : format::encode_thinned(checksums));
  }
  if (touched.new_fingerprints.empty()) return;
  batch.put(key(Table::fingerprints), format::encode_thinned(touched.new_fingerprints));
  const std::string hooks = format::encode_hooks(record.domain, 0, touched.new_fingerprints);
  hooks.empty() ? batch.erase(key(Table::hooks)) : batch.put(key(Table::hooks), hooks);
}

void ContainerCommit::write_anchors(const Touched& touched, DomainId domain, Metadata::Batch& batch) {
  if (touched.new_anchors.empty()) return;
  const ContainerId id = touched.container->id();
  batch.put(format::key(Table::anchors, id), format::encode(touched.new_anchors));
  for (const Slot slot : IdRange<Slot>(touched.indexes_anchors ? touched.new_anchors.size() : 0)) {
    if (const format::Anchor anchor = touched.new_anchors[raw(slot)]; anchor.is_indexed)
      batch.put(format::anchor_key(domain, anchor), format::encode(BlockId(id, slot)));
  }
}

void ContainerCommit::write_deltas(Touched& touched, Metadata::Batch& batch) {
  if (!touched.replaces_deltas && touched.released_deltas.empty()) return;
  const std::string key = format::key(Table::deltas, touched.container->id());
  const std::vector<format::Delta> deltas = touched.container->deltas();
  if (deltas.empty()) return batch.erase(key);
  if (touched.replaces_deltas) return batch.put(key, format::encode(deltas));
  std::ranges::sort(touched.released_deltas, {}, &format::Delta::slot);
  batch.amend(key, format::encode(touched.released_deltas));
}

void ContainerCommit::write_locators(const Touched& touched, const format::ContainerRecord& record,
                                     Metadata::Batch& batch) {
  const format::ContainerRecord& before = touched.record_before;
  const bool had_any = has_locators(before);
  const bool has_any = has_locators(record);
  // A move always changes the extents.
  if (had_any == has_any && (!has_any || record.extents == before.extents)) return;
  const std::vector<std::uint64_t> checksums =
      has_any ? touched.edit().committed_checksums() : std::vector<std::uint64_t>();
  const std::vector<format::Delta> deltas = touched.container->deltas();
  for (const auto& [key, value] : make_locators(touched.container->id(), record, checksums, deltas)) {
    if (value) {
      batch.put(key, *value);
    } else if (had_any) {
      batch.erase(key);
    }
  }
}

void ContainerCommit::write(Touched& touched, Metadata::Batch& batch) {
  const Container& container = *touched.container;
  const format::ContainerRecord record = container.record();
  const format::ContainerRecord& before = touched.record_before;
  const auto key = [&](Table table) { return format::key(table, container.id()); };

  if (!record.extents.empty()) {
    write_lists(touched, record, batch);
  } else if (!before.extents.empty()) {
    // The fingerprints and anchors are the only way to the index entries, so they stay until those are gone.
    touched.leaves_index_entries ? batch.put(key(Table::retired), format::encode(record.domain))
                                 : batch.erase(key(Table::fingerprints));
    batch.erase(key(Table::hooks));
    batch.erase(key(Table::checksums));
  }
  write_anchors(touched, record.domain, batch);
  write_deltas(touched, batch);
  write_locators(touched, record, batch);
  if (touched.edit().is_empty()) {
    for (const Table table : {Table::container, Table::counts}) batch.erase(key(table));
  } else {
    if (record != before) batch.put(key(Table::container), format::encode(record));
    batch.amend(key(Table::counts), format::encode_additions(touched.count_changes));
  }
  if (touched.edit().has_forwards()) {
    batch.amend(key(Table::forwards), format::encode_assignments(touched.forward_changes));
  } else if (!touched.forward_changes.empty() || touched.edit().is_empty()) {
    batch.erase(key(Table::forwards));
  }
  update_queues(batch, touched.queue_keys_before, container.queue_keys());
  touched.changes_damage = record.damaged != before.damaged;
  format::Usage change = container.usage();
  const auto forwarded = static_cast<std::uint64_t>(
      std::ranges::count_if(touched.forward_changes, [](format::Cell cell) { return cell.value != 0; }));
  const std::uint64_t most_stored = touched.usage_before.stored + touched.new_slots.checksums.size();
  touched.deaths = most_stored - std::min(most_stored, change.stored + forwarded);
  change -= touched.usage_before;
  if (change != format::Usage()) usage_[record.origin] += change;
}

}  // namespace slade
