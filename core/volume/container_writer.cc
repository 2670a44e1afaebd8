#include "core/volume/container_writer.h"

#include <algorithm>

#include "core/base/text.h"
#include "core/io/reactor.h"

namespace slade {
namespace {

constexpr std::size_t large_write_bytes = 512 * kib;
// Also the longest that another volume's flush waits for this one's blocks to set out.
constexpr std::chrono::microseconds gather_time{500};
// One stream leaves most of the buffer pool to others, however slow the devices are.
constexpr std::size_t most_bytes_in_flight = 16 * mib;
// A stream reserves a whole container, so that its blocks lie together, unless that is more than this
// fraction of the free space.
constexpr std::uint64_t free_space_per_reservation = 32;

}  // namespace

Task<> ContainerWriter::reserve(std::size_t blocks) {
  const std::size_t limit = std::min<std::size_t>(most_bytes_in_flight, store_.memory.buffers / 4);
  while (blocks > 0 && bytes_in_flight_ > limit) co_await batch_written_.wait();
  SpaceClaim claim{.leaves_reserve = true, .passes_capacity = store_.is_replaying};
  std::optional<std::uint64_t> freed_at_last_reclaim;
  for (;;) {
    if (!find_shortage(blocks)) {
      if (reserved_blocks_ >= blocks) co_return;
      const bool found = co_await take_space(blocks - reserved_blocks_, claim);
      if (found) continue;
    }
    co_await store_.reclaim();
    // Other writers may take what is freed first, and their overwrites free more. So try again for as
    // long as anything is being freed.
    const std::uint64_t freed = store_.freed_blocks;
    if (std::exchange(freed_at_last_reclaim, freed) != freed || store_.space_on_its_way > 0) continue;
    claim.leaves_reserve = !store_.is_replaying;
    if (const std::optional<std::string> lack = find_lack(blocks, claim)) throw Error(ENOSPC, "{}", *lack);
  }
}

std::optional<std::string> ContainerWriter::find_shortage(std::size_t blocks) const {
  if (store_.is_replaying && store_.headroom.room_for_recovery() >= blocks * block_bytes) return std::nullopt;
  return store_.headroom.find_shortage();
}

std::optional<std::string> ContainerWriter::find_lack(std::size_t blocks, SpaceClaim claim) const {
  if (std::optional<std::string> shortage = find_shortage(blocks)) return shortage;
  if (store_.space.free_blocks(claim) + reserved_blocks_ >= blocks) return std::nullopt;
  return fmt::format("the pool is full: all {} of it are in use",
                     format_size(store_.devices.capacity_blocks() * block_bytes));
}

// False if there is no free space at all.
Task<bool> ContainerWriter::take_space(std::size_t needed, SpaceClaim claim) {
  if (store_.space.needs_refill(claim)) {
    const std::function<void()> refill = [this, claim] { store_.space.refill(claim); };
    co_await store_.blocking.run(refill);
    co_return true;
  }
  // New data lands on the fast tier, and passes through to the other when that is full.
  std::vector<Extent> extents;
  for (const format::Tier tier : {format::Tier::fast, format::Tier::capacity}) {
    const std::uint64_t generous = std::min<std::uint64_t>(
        container_slots, store_.space.tier_space(tier).free_blocks / free_space_per_reservation);
    if (extents.empty())
      extents = store_.space.allocate(std::max<std::uint64_t>(needed, generous), tier, claim);
  }
  for (const Extent& extent : extents) {
    reserved_.push_back(extent);
    reserved_blocks_ += extent.blocks;
  }
  co_return !extents.empty() || store_.space.needs_refill(claim);
}

Hold ContainerWriter::append(const Block& block, const Journal::Entry& entry) {
  invariant(reserved_blocks_ > 0, "space is reserved before a block is appended");
  Extent& space = reserved_.front();
  const Extent place{space.device, space.first++, 1};
  if (--space.blocks == 0) reserved_.pop_front();
  --reserved_blocks_;

  if (!open_) open_ = store_.containers.create(store_.container_ids.next(), domain_, origin_);
  std::byte* data = block.buffer.block(block.index).data();
  const Slot slot = open_->append(data, block.fingerprint, block.checksum, place);
  entry->append(open_->id(), place, data);

  store_.headroom.change_unwritten(block_bytes);
  staged_.blocks.push_back({place, data, open_.get(), slot});
  if (staged_.buffers.empty() || staged_.buffers.back().bytes().data() != block.buffer.bytes().data()) {
    staged_.buffers.push_back(block.buffer);
    staged_.buffer_bytes += block.buffer.bytes().size();
  }
  Hold hold(open_, slot);
  if (raw(slot) + 1 == container_slots) entry->sealed.push_back(std::exchange(open_, nullptr)->id());
  return hold;
}

void ContainerWriter::schedule_writes() {
  if (staged_.buffer_bytes >= large_write_bytes) {
    start_writes();
  } else if (!staged_.blocks.empty() && !is_gathering_) {
    background_.spawn(write_after_gathering());
  }
}

Task<> ContainerWriter::write_after_gathering() {
  is_gathering_ = true;
  co_await Reactor::current().sleep(gather_time);
  is_gathering_ = false;
  start_writes();
}

void ContainerWriter::start_writes() {
  if (!staged_.blocks.empty()) background_.spawn(write_batch(std::exchange(staged_, {})));
}

Task<> ContainerWriter::write_batch(Batch batch) {
  bytes_in_flight_ += batch.buffer_bytes;
  // A device's stripe units follow each other on it, so each device gets one write.
  const auto by_device = [](const StagedBlock& a, const StagedBlock& b) {
    return a.place.device < b.place.device;
  };
  if (store_.devices.count() > 1) std::stable_sort(batch.blocks.begin(), batch.blocks.end(), by_device);
  TaskGroup writes;
  for (std::span<const StagedBlock> rest = batch.blocks; !rest.empty();) {
    std::size_t length = 1;
    while (length < rest.size() && rest[length - 1].place.is_followed_by(rest[length].place)) ++length;
    writes.spawn(write_run(rest.first(length)));
    rest = rest.subspan(length);
  }
  co_await writes.join();
  bytes_in_flight_ -= batch.buffer_bytes;
  batch_written_.notify_all();
}

Task<> ContainerWriter::write_run(std::span<const StagedBlock> run) {
  std::vector<iovec> pieces;
  for (const StagedBlock& block : run) append_piece(pieces, {block.data, block_bytes});
  bool succeeded = true;
  try {
    co_await store_.devices.at(run.front().place.device).write(run.front().place.first * block_bytes, pieces);
  } catch (const Error& error) {
    store_.journal.fail(error.what());
    succeeded = false;
  }
  store_.headroom.change_unwritten(-static_cast<std::int64_t>(run.size() * block_bytes));
  for (const StagedBlock& block : run) block.container->finish_write(block.slot, succeeded);
}

void ContainerWriter::seal() {
  start_writes();
  if (open_) store_.journal.begin()->sealed.push_back(std::exchange(open_, nullptr)->id());
  for (const Extent& extent : reserved_) store_.space.give_back(extent);
  reserved_.clear();
  reserved_blocks_ = 0;
}

Task<> ContainerWriter::close() {
  seal();
  co_await background_.join();
}

}  // namespace slade
