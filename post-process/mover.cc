#include "post-process/mover.h"

#include <algorithm>
#include <cstring>

#include "core/read/block_reader.h"
#include "core/store/extents.h"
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

}  // namespace

bool Mover::compact(Round& round, unsigned most_fullness) {
  return work_through(round, Table::sparse, format::sparse_number(most_fullness + 1, ContainerId{}));
}

bool Mover::destage(Round& round) {
  return workshop_.store.devices.has_fast_tier() && work_through(round, Table::on_fast_tier, UINT64_MAX);
}

bool Mover::compress(Round& round) {
  return compression_ != Compression::none && work_through(round, Table::uncompressed, UINT64_MAX);
}

bool Mover::work_through(Round& round, Table queue, std::uint64_t end) {
  Store& store = workshop_.store;
  // On a full file system, what one move frees must be given back before the next takes more.
  const std::size_t most =
      store.headroom.find_shortage() ? 1 : std::min(round.containers_per_step, most_containers_per_batch);
  std::vector<ContainerId> due;
  store.metadata->scan(queue, 0, [&](std::uint64_t number, std::string_view /*value*/) {
    if (number >= end) return false;
    const ContainerId id = format::container_in(number);
    if (id <= round.last && !round.passed_over.contains(id) && !round.moved.contains(id)) due.push_back(id);
    return due.size() < most;
  });

  bool has_moved = false;
  for (const ContainerId id : due) {
    try {
      const Outcome outcome = move(id, queue, round);
      // This batch's commit may make room. Otherwise it is passed over, since a smaller one may fit.
      if (outcome == Outcome::no_room && has_moved) break;
      has_moved = has_moved || outcome == Outcome::done;
      round.moved.insert(id);
    } catch (const Error& error) {
      store.journal.require_writable();
      round.note_problem(id, "move", error);
    }
  }
  if (has_moved) store.journal.commit_blocking();
  return !due.empty();
}

// Reads into the workshop, leaving out of `ids` the blocks that have died. False if none is left.
bool Mover::read(std::vector<BlockId>& ids) {
  for (;;) {
    const ReadFaults faults = read_blocks_blocking(workshop_.store, workshop_.reactor, ids,
                                                   workshop_.blocks.bytes(), Marking::wrong_bytes);
    if (!faults.damaged.empty()) throw Error(EIO, "{}", faults.damaged.front().cause);
    if (faults.freed.empty()) return !ids.empty();
    for (const std::size_t index : faults.freed) ids[index] = {};
    std::erase(ids, BlockId());
  }
}

// All of them, or none.
bool Mover::allocate(std::uint64_t blocks, bool may_use_fast_tier, Container::Layout& layout) {
  SpaceAllocator& space = workshop_.store.space;
  if (!workshop_.store.headroom.has_room_to_move(blocks * block_bytes)) return false;
  for (std::uint64_t missing = blocks; missing > 0; missing = blocks - count_blocks(layout.extents)) {
    space.refill();
    std::vector<Extent> more = space.allocate(missing, Tier::capacity);
    if (more.empty() && may_use_fast_tier) {
      more = space.allocate(missing, Tier::fast);
      layout.tier = Tier::fast;
    }
    if (more.empty()) {
      for (const Extent& extent : layout.extents) space.give_back(extent);
      return false;
    }
    for (const Extent& extent : more) append_joined(layout.extents, extent);
  }
  return true;
}

// Packs the blocks that read() has left in the workshop, and writes them. False if there is no room.
bool Mover::rewrite(const std::vector<BlockId>& ids, Compression compression, bool may_use_fast_tier,
                    Container::Layout& layout) {
  std::vector<Slot> slots(ids.size());
  std::transform(ids.begin(), ids.end(), slots.begin(), [](BlockId each) { return each.slot(); });
  layout.frames = format::pack(slots, workshop_.blocks.bytes(), compression, workshop_.packed.bytes());
  const std::size_t length = layout.frames.back().end;
  const std::span<std::byte> bytes = workshop_.packed.bytes().first(blocks_covering(length) * block_bytes);
  std::fill(bytes.begin() + static_cast<std::ptrdiff_t>(length), bytes.end(), std::byte{});
  if (!allocate(blocks_covering(length), may_use_fast_tier, layout)) return false;
  try {
    workshop_.reactor.run(write_extents(workshop_.store.devices, layout.extents, bytes));
  } catch (const Error& error) {
    workshop_.store.journal.fail(error.what());
    throw;
  }
  workshop_.store.moved_blocks += blocks_covering(length);
  return true;
}

Mover::Outcome Mover::move(ContainerId id, Table queue, Round& round) {
  Store& store = workshop_.store;
  const ContainerPtr container = store.containers.load(id);
  const format::ContainerRecord record = container->record();
  std::vector<BlockId> ids;
  std::vector<BlockId> sample;
  for (Slot slot = 0; slot < record.slots; ++slot) {
    if (!container->keeps_bytes_of(slot)) continue;
    if (ids.size() % sample_stride == 0) sample.emplace_back(id, slot);
    ids.emplace_back(id, slot);
  }

  // With compression off, a container keeps the mode that it has, so that a move never makes it larger.
  Changes::Move change{id, {compression_ == Compression::none ? record.compression : compression_}};
  const bool compresses =
      change.layout.compression != Compression::none &&
      (record.is_shrunk() || (read(sample) && format::is_compressible(workshop_.blocks.bytes().first(
                                                  sample.size() * block_bytes))));
  const bool must_move = queue != Table::uncompressed || record.tier == Tier::fast ||
                         ids.size() < record.laid_out_slots() * 7 / 8;
  std::vector<Changes::IndexEntry> removals;
  if (compresses || must_move) {
    if (!read(ids)) return Outcome::needless;
    if (record.stage == format::ContainerRecord::Stage::indexed && ids.size() < record.laid_out_slots()) {
      find_dead_entries(
          store, *container, record.domain, [&](Slot slot) { return record.has_place_for(slot); }, removals);
    }
    const Compression compression = compresses ? change.layout.compression : Compression::none;
    if (!rewrite(ids, compression, queue != Table::on_fast_tier, change.layout)) return Outcome::no_room;
  }
  round.blocks_done += ids.size();
  const Journal::Entry entry = store.journal.begin();
  entry->moves.push_back(std::move(change));
  entry->index_entries.insert(entry->index_entries.end(), removals.begin(), removals.end());
  return Outcome::done;
}

}  // namespace slade::post
