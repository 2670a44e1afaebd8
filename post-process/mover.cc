#include "post-process/mover.h"

#include <algorithm>
#include <cstring>

#include "core/device/extents.h"
#include "core/read/block_reader.h"
#include "post-process/index_sweep.h"

namespace slade::post {
namespace {

using format::Compression;
using format::Table;
using format::Tier;

// Both copies exist until a batch commits, so this bounds the extra space.
constexpr std::size_t most_containers_per_batch = 8;
// One block in this many is tried, to see whether a container compresses.
constexpr std::size_t sample_stride = 32;
// After this many containers of a queue have been read and did not fit, no more are read on the chance.
constexpr std::size_t most_futile_reads = 4;
// After this many have found no room, a round leaves the rest of their queue.
constexpr std::size_t most_refusals = 16;

std::vector<BlockId> live_blocks(const Container& container, std::uint32_t slots) {
  std::vector<BlockId> ids;
  for (const Slot slot : IdRange<Slot>(slots)) {
    if (container.keeps_bytes_of(slot)) ids.emplace_back(container.id(), slot);
  }
  return ids;
}

// The index entries of the blocks that a move of `moved` blocks leaves behind.
std::vector<Changes::IndexEntry> entries_left_behind(Store& store, Container& container,
                                                     const format::ContainerRecord& record,
                                                     std::size_t moved) {
  std::vector<Changes::IndexEntry> removals;
  if (record.stage == format::ContainerRecord::Stage::indexed && moved < record.laid_out_slots()) {
    find_dead_entries(
        store, container, record.domain, [&](Slot slot) { return record.has_place_for(slot); }, removals);
  }
  return removals;
}

void note_move(Store& store, Changes::Move change, std::span<const Changes::IndexEntry> removals) {
  const Journal::Entry entry = store.journal.begin();
  entry->moves.push_back(std::move(change));
  entry->index_entries.insert(entry->index_entries.end(), removals.begin(), removals.end());
}

}  // namespace

bool Mover::compact(Round& round, unsigned most_fullness) {
  return work_through(round, Table::sparse, format::sparse_number(most_fullness + 1, ContainerId{}));
}

bool Mover::destage(Round& round) {
  return workspace_.store.devices.has_fast_tier() && work_through(round, Table::on_fast_tier, UINT64_MAX);
}

bool Mover::compress(Round& round) {
  return compression_ != Compression::none && work_through(round, Table::uncompressed, UINT64_MAX);
}

bool Mover::work_through(Round& round, Table queue, std::uint64_t end) {
  Store& store = workspace_.store;
  // On a full file system, what one move frees must be given back before the next takes more.
  const std::size_t most =
      store.headroom.find_shortage() ? 1 : std::min(round.containers_per_step, most_containers_per_batch);
  std::set<ContainerId>& refused = round.refused[queue];
  if (refused.size() >= most_refusals) return false;
  std::vector<ContainerId> due;
  store.metadata->scan(queue, 0, [&](std::uint64_t number, std::string_view /*value*/) {
    if (number >= end) return false;
    const ContainerId id = format::container_in(number);
    if (id <= round.last && !round.passed_over.contains(id) && !round.moved.contains(id) &&
        !refused.contains(id))
      due.push_back(id);
    return due.size() < most;
  });

  bool has_moved = false;
  for (const ContainerId id : due) {
    try {
      const Outcome outcome = move(id, queue, round);
      // This batch's commit may make room. Otherwise it is passed over, since a smaller one may fit.
      if (outcome == Outcome::no_room && has_moved) break;
      has_moved = has_moved || outcome == Outcome::done;
      (outcome == Outcome::no_room ? refused : round.moved).insert(id);
    } catch (const Error& error) {
      store.journal.require_writable();
      round.note_problem(id, "move", error);
    }
  }
  if (has_moved) store.journal.commit_blocking();
  return !due.empty();
}

// Reads into the workspace, leaving out of `ids` the blocks that have died. False if none is left.
bool Mover::read(std::vector<BlockId>& ids) {
  for (;;) {
    const ReadFaults faults = read_blocks_blocking(workspace_.store, workspace_.reactor, ids,
                                                   workspace_.blocks.bytes(), Marking::wrong_bytes);
    if (!faults.damaged.empty()) throw Error(EIO, "{}", faults.damaged.front().cause);
    if (faults.freed.empty()) return !ids.empty();
    for (const std::size_t index : faults.freed) ids[index] = {};
    std::erase(ids, BlockId());
  }
}

// In the order in which to try them. Within its own tier a move frees at least what it takes, so there it may
// pass the capacity.
std::vector<Mover::Target> Mover::targets_for(Table queue, Tier from) const {
  std::vector<Target> targets;
  // Emptying the fast tier must not use up the margin of a full file system.
  if (from == Tier::capacity || queue == Table::sparse || !workspace_.store.headroom.find_shortage())
    targets.push_back({Tier::capacity, {}});
  if (queue != Table::on_fast_tier)
    targets.insert(targets.end(), {{Tier::fast, {}}, {from, {.passes_capacity = true}}});
  return targets;
}

std::uint64_t Mover::room_in(std::span<const Target> targets) const {
  Store& store = workspace_.store;
  const std::uint64_t remote_room = store.remote ? store.remote->room_for_moves() : UINT64_MAX;
  std::map<Tier, std::uint64_t> by_tier;
  for (const auto& [tier, claim] : targets) by_tier[tier] = store.space.tier_space(tier, claim).free_blocks;
  return std::min(by_tier[Tier::capacity] + by_tier[Tier::fast],
                  std::min(store.headroom.room_for_recovery(), remote_room) / block_bytes);
}

// What a container needs is known only once it has been read and packed. `most_blocks` is enough for sure.
bool Mover::is_worth_reading(ContainerId id, Table queue, std::uint64_t most_blocks, std::uint64_t room) {
  Jam& jam = jams_[queue];
  if (room >= jam.least_needed_blocks) jam = {};
  return room >= most_blocks || (room > 0 && jam.tried.size() < most_futile_reads && !jam.tried.contains(id));
}

Mover::Outcome Mover::note_jam(ContainerId id, Table queue, std::uint64_t needed_blocks) {
  Jam& jam = jams_[queue];
  jam.tried.insert(id);
  jam.least_needed_blocks = std::min(jam.least_needed_blocks, needed_blocks);
  return Outcome::no_room;
}

// Packs the blocks that read() has left in the workspace, and gives the result in whole blocks.
std::span<std::byte> Mover::pack(const std::vector<BlockId>& ids, Compression compression,
                                 Container::Layout& layout) {
  std::vector<Slot> slots(ids.size());
  std::transform(ids.begin(), ids.end(), slots.begin(), [](BlockId each) { return each.slot(); });
  layout.frames = format::pack(slots, workspace_.blocks.bytes(), compression, workspace_.packed.bytes());
  const std::size_t length = layout.frames.back().end;
  const std::span<std::byte> bytes = workspace_.packed.bytes().first(blocks_covering(length) * block_bytes);
  std::fill(bytes.begin() + static_cast<std::ptrdiff_t>(length), bytes.end(), std::byte{});
  return bytes;
}

// All of them, or none.
bool Mover::allocate(std::uint64_t blocks, std::span<const Target> targets, Container::Layout& layout) {
  SpaceAllocator& space = workspace_.store.space;
  for (const auto& [tier, claim] : targets) {
    while (const std::uint64_t missing = blocks - count_blocks(layout.extents)) {
      space.refill(claim);
      const std::vector<Extent> more = space.allocate(missing, tier, claim);
      if (more.empty()) break;
      for (const Extent& extent : more) append_joined(layout.extents, extent);
      layout.tier = std::max(layout.tier, tier);
    }
  }
  if (count_blocks(layout.extents) == blocks) return true;
  for (const Extent& extent : layout.extents) space.give_back(extent);
  return false;
}

void Mover::write(std::span<std::byte> bytes, const Container::Layout& layout) {
  try {
    workspace_.reactor.run(write_extents(workspace_.store.devices, layout.extents, bytes));
  } catch (const Error& error) {
    workspace_.store.journal.fail(error.what());
    throw;
  }
  workspace_.store.moved_blocks += bytes.size() / block_bytes;
}

Mover::Outcome Mover::move(ContainerId id, Table queue, Round& round) {
  Store& store = workspace_.store;
  const ContainerPtr container = store.containers.load(id);
  const format::ContainerRecord record = container->record();
  std::vector<BlockId> ids = live_blocks(*container, record.slots);
  std::vector<BlockId> sample;
  for (std::size_t i = 0; i < ids.size(); i += sample_stride) sample.push_back(ids[i]);

  const std::vector<Target> targets = targets_for(queue, record.tier);
  const std::uint64_t most_blocks = std::min<std::uint64_t>(ids.size(), count_blocks(record.space()));
  if (!is_worth_reading(id, queue, most_blocks, room_in(targets))) return Outcome::no_room;

  // With compression off, a container keeps the mode that it has, so that a move never makes it larger.
  Changes::Move change{id, {compression_ == Compression::none ? record.compression : compression_}};
  const bool compresses =
      change.layout.compression != Compression::none &&
      (record.is_shrunk() || (read(sample) && format::is_compressible(workspace_.blocks.bytes().first(
                                                  sample.size() * block_bytes))));
  const bool must_move = queue != Table::uncompressed || record.tier == Tier::fast ||
                         ids.size() < record.laid_out_slots() * 7 / 8;
  std::vector<Changes::IndexEntry> removals;
  if (compresses || must_move) {
    if (!read(ids)) return Outcome::needless;
    const std::span<std::byte> bytes =
        pack(ids, compresses ? change.layout.compression : Compression::none, change.layout);
    if (const std::uint64_t needed = bytes.size() / block_bytes; needed > room_in(targets))
      return note_jam(id, queue, needed);
    removals = entries_left_behind(store, *container, record, ids.size());
    if (!allocate(bytes.size() / block_bytes, targets, change.layout)) return Outcome::no_room;
    write(bytes, change.layout);
  }
  round.blocks_done += ids.size();
  note_move(store, std::move(change), removals);
  return Outcome::done;
}

bool Mover::relocate(ContainerId id, Round& round, const FindSpace& find_space) {
  Store& store = workspace_.store;
  const ContainerPtr container = store.containers.load(id);
  const format::ContainerRecord record = container->record();
  std::vector<BlockId> ids = live_blocks(*container, record.slots);
  if (!read(ids)) return false;
  Changes::Move change{id, {record.compression}};
  const std::span<std::byte> bytes =
      pack(ids, record.is_shrunk() ? record.compression : Compression::none, change.layout);
  const std::vector<Changes::IndexEntry> removals =
      entries_left_behind(store, *container, record, ids.size());
  change.layout.extents = find_space(bytes.size() / block_bytes);
  if (change.layout.extents.empty()) return false;
  write(bytes, change.layout);
  round.blocks_done += ids.size();
  note_move(store, std::move(change), removals);
  return true;
}

}  // namespace slade::post
