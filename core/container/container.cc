#include "core/container/container.h"

#include <algorithm>
#include <cstring>

#include "core/base/error.h"
#include "core/base/memory_budget.h"

namespace slade {
namespace {

// With more, a container's own records take only a few bytes for each block.
constexpr std::uint32_t most_thin_slots = container_slots / 8;
// A container is hot if it has lately lost this share of the blocks that it has left.
constexpr double hot_share = 1.0 / 16;

}  // namespace

void Container::restore(Stored stored) {
  format::ContainerRecord& record = stored.record;
  SlotReferences references(id_, record.slots, stored.counts, stored.forwards);
  const auto has_no_frame = [&](const format::Delta& delta) { return !record.delta_frames[raw(delta.slot)]; };
  if ((!record.extents.empty() && stored.checksums.size() != record.slots) ||
      std::ranges::any_of(stored.deltas, has_no_frame))
    throw Error(Cause::damage, "the records of container {} contradict each other", raw(id_));

  const Lock lock(mutex_);
  references_ = std::move(references);
  layout_.restore(record, std::move(stored.checksums), stored.deltas);
  stage_ = record.stage;
  domain_ = record.domain;
  origin_ = record.origin;
  committed_slots_ = record.slots;
  kept_duplicates_ = record.kept_duplicates;
  damaged_ = std::move(record.damaged);
  is_surveyed_ = record.is_surveyed;
  is_ordered_ = record.is_ordered;
  is_searched_ = record.is_searched;
}

void Container::open(DomainId domain, VolumeId origin) {
  const Lock lock(mutex_);
  invariant(references_.size() == 0, "a container's id is never reused");
  stage_ = Stage::open;
  domain_ = domain;
  origin_ = origin;
  has_writer_ = true;
}

std::weak_ptr<LeaseLink> Container::lease() const {
  const Lock lock(mutex_);
  return layout_.lease();
}

void Container::adopt(Lease lease) {
  const Lock lock(mutex_);
  if (lease) layout_.adopt(std::move(lease));
}

format::ContainerRecord Container::record() const {
  const Lock lock(mutex_);
  format::ContainerRecord record{.stage = stage_,
                                 .domain = domain_,
                                 .origin = origin_,
                                 .slots = committed_slots_,
                                 .extents = {},
                                 .damaged = damaged_,
                                 .kept_duplicates = kept_duplicates_,
                                 .is_surveyed = is_surveyed_,
                                 .is_ordered = is_ordered_,
                                 .is_searched = is_searched_};
  layout_.describe(record);
  return record;
}

format::Usage Container::usage() const {
  const Lock lock(mutex_);
  const std::uint32_t stored = references_.stored_slots();
  format::Usage usage{.stored = stored - references_.orphans(),
                      .damaged = damaged_.size(),
                      .uncompressed = layout_.compression() == format::Compression::none ? stored : 0,
                      .on_fast_tier = layout_.tier() == format::Tier::fast ? stored : 0,
                      .kept_duplicates = kept_duplicates_,
                      .rewritable = is_rewritable() ? 1U : 0U,
                      .deltas = layout_.stored_deltas(references_),
                      .orphans = references_.orphans(),
                      .unsearched = is_unsearched() ? stored : 0,
                      .weak = is_weak() ? stored : 0};
  if (stage_ <= Stage::pending) usage.pending = is_surveyed_ ? stored : committed_slots_;
  if (is_surveyed_ && committed_slots_ > 0 && layout_.has_space()) {
    const SpaceUse use = layout_.use(references_, committed_slots_);
    if (use.is_worth_compacting()) usage.dead_bytes = use.whole_bytes - use.needed_bytes;
  }
  return usage;
}

std::vector<std::string> Container::queue_keys() const {
  using format::Table;
  const Lock lock(mutex_);
  std::vector<std::string> keys;
  const auto queue_if = [&](bool holds, Table table) {
    if (holds) keys.push_back(format::key(table, id_));
  };
  queue_if(is_unsettled(), Table::unsettled);
  queue_if(stage_ == Stage::pending, Table::pending);
  queue_if(!damaged_.empty(), Table::damaged);
  queue_if(is_rewritable(), Table::rewritable);
  queue_if(layout_.deltas().size() > 0, Table::has_deltas);
  queue_if(references_.orphans() > 0, Table::has_orphans);
  queue_if(is_unsearched(), Table::unsearched);
  queue_if(is_weak(), Table::weak);
  if (!is_movable()) return keys;
  if (stage_ > Stage::pending) {
    queue_if(layout_.compression() == format::Compression::none, Table::uncompressed);
    queue_if(layout_.tier() == format::Tier::fast, Table::on_fast_tier);
  }
  if (const SpaceUse use = layout_.use(references_, committed_slots_); use.is_worth_compacting())
    keys.push_back(format::key(Table::sparse, format::sparse_number(use.fullness(), id_)));
  return keys;
}

Container::Summary Container::summary() const {
  const Lock lock(mutex_);
  return {origin_, can_give_up_blocks(), is_thin(), is_ordered_, domain_};
}

Container::Role Container::role_of(Slot slot) const {
  const Lock lock(mutex_);
  if (!references_.is_stored(slot)) return {};
  const bool has_users = references_.has_users(slot);
  return {has_users && stage_ > Stage::pending && has_bytes(slot) && !layout_.is_delta(slot) &&
              !damaged_.contains(slot),
          !has_users, references_.count_of(slot, format::Reference::delta)};
}

std::uint32_t Container::stored_bytes_of(Slot slot) const {
  const Lock lock(mutex_);
  if (!references_.has(slot) || !layout_.lays_out(slot)) return 0;
  const BlockLocation location = layout_.locate(slot);
  return location.is_packed() ? location.frame.length / location.frame.blocks : block_bytes;
}

format::Bases Container::bases_of(Slot slot) const {
  const Lock lock(mutex_);
  return layout_.is_delta(slot) ? layout_.deltas().bases_of(slot) : format::Bases();
}

std::vector<format::Delta> Container::deltas() const {
  const Lock lock(mutex_);
  return layout_.deltas().all();
}

bool Container::is_hot(Clock::Time now) const {
  const Lock lock(mutex_);
  return recent_deaths_.at(now) > hot_share * references_.stored_slots();
}

// A container cannot be moved while it has a block that cannot be read.
bool Container::is_movable() const {
  return stage_ >= (is_surveyed_ ? Stage::pending : Stage::indexed) && references_.stored_slots() > 0 &&
         layout_.has_space() && damaged_.empty();
}

bool Container::can_give_up_blocks() const {
  return stage_ > Stage::pending && is_movable();
}

bool Container::is_thin() const {
  return can_give_up_blocks() && references_.stored_slots() <= most_thin_slots &&
         references_.stored_slots() > references_.base_slots();
}

bool Container::is_unsearched() const {
  return is_surveyed_ && !is_searched_ && can_give_up_blocks();
}

bool Container::is_weak() const {
  return is_surveyed_ && layout_.is_weak() && can_give_up_blocks();
}

bool Container::is_rewritable() const {
  return is_surveyed_ && (references_.has_forwards() || is_thin());
}

bool Container::is_unsettled() const {
  if (committed_slots_ == 0) return false;
  return stage_ == Stage::open || references_.has_uncounted_forwards() ||
         layout_.stored_deltas(references_) < layout_.deltas().size() ||
         (references_.stored_slots() == 0 && layout_.has_space());
}

std::size_t Container::memory_bytes() const {
  // The table's nodes, the lease, and what the allocator adds to each part.
  constexpr std::size_t surrounding_bytes = 400;
  const Lock lock(mutex_);
  if (has_writer_) return MemoryBudget::container_bytes;
  return sizeof(Container) + surrounding_bytes + references_.heap_bytes() + layout_.heap_bytes();
}

bool Container::has_writer() const {
  const Lock lock(mutex_);
  return has_writer_;
}

bool Container::is_at_rest() const {
  const Lock lock(mutex_);
  return !has_writer_ && !references_.has_holds();
}

Container::Uncommitted Container::uncommitted() const {
  const Lock lock(mutex_);
  return {static_cast<std::uint32_t>(references_.size() - recent_fingerprints_.size()), recent_fingerprints_};
}

Slot Container::append(const std::byte* data, const Fingerprint& fingerprint, std::uint64_t checksum,
                       Extent place) {
  const Lock lock(mutex_);
  invariant(has_writer_, "only an open container takes blocks");
  recent_fingerprints_.push_back(fingerprint);
  layout_.append(place, checksum);
  unwritten_.push_back(data);
  return references_.append();
}

void Container::fill(const NewLayout& layout, std::vector<Fingerprint> fingerprints,
                     std::vector<std::uint64_t> checksums, bool is_ordered) {
  const Lock lock(mutex_);
  invariant(has_writer_ && fingerprints.size() == checksums.size(), "only an open container takes blocks");
  layout_.fill(layout, std::move(checksums));
  while (references_.size() < fingerprints.size()) references_.append();
  recent_fingerprints_ = std::move(fingerprints);
  is_ordered_ = is_ordered;
}

void Container::finish_write(Slot slot, bool succeeded) {
  const Lock lock(mutex_);
  const std::byte*& data = unwritten_[raw(slot)];
  data = succeeded ? nullptr : failed_writes_.emplace_back(data, data + block_bytes).data();
  write_finished_.notify_all();
}

bool Container::try_hold(Slot slot, DomainId domain) {
  const Lock lock(mutex_);
  return domain == domain_ && (references_.is_forward(slot) || has_bytes(slot)) && references_.try_hold(slot);
}

void Container::add_hold(Slot slot) {
  const Lock lock(mutex_);
  references_.add_hold(slot);
}

void Container::drop_hold(Slot slot) {
  const Lock lock(mutex_);
  references_.drop_hold(slot);
}

bool Container::is_alive(Slot slot) const {
  const Lock lock(mutex_);
  return references_.is_alive(slot);
}

void Container::require_countable(std::span<const format::Cell> changes) const {
  const Lock lock(mutex_);
  for (const format::Cell change : changes) require_countable(change);
}

// While a shared page is being repointed, only a hold keeps alive what its copies in memory still name.
void Container::require_countable(format::Cell change) const {
  const Slot slot = format::slot_in(change);
  if (!references_.has(slot) || references_.can_change_count(change)) return;
  throw Error(Cause::damage, "slot {} of container {} {}", raw(slot), raw(id_),
              static_cast<std::int64_t>(change.value) < 0 ? "has more users than its count says"
                                                          : "is mapped, and has no count");
}

bool Container::is_marked_damaged(Slot slot) const {
  const Lock lock(mutex_);
  return damaged_.contains(slot);
}

BlockId Container::forward_of(Slot slot) const {
  const Lock lock(mutex_);
  return references_.forward_of(slot);
}

bool Container::keeps_bytes_of(Slot slot) const {
  const Lock lock(mutex_);
  return references_.is_alive(slot) && has_bytes(slot);
}

bool Container::has_bytes(Slot slot) const {
  return !references_.is_forward(slot) && (has_writer_ || layout_.lays_out(slot) || layout_.is_patched(slot));
}

BlockLocation Container::locate(Slot slot, std::span<std::byte> block, std::vector<Lease>& leases) const {
  using Kind = BlockLocation::Kind;
  const Lock lock(mutex_);
  if (!references_.is_alive(slot)) return {};
  if (references_.is_forward(slot)) return {Kind::forward};
  if (raw(slot) < unwritten_.size() && unwritten_[raw(slot)] != nullptr) {
    std::memcpy(block.data(), unwritten_[raw(slot)], block_bytes);
    return {Kind::copied};
  }
  if (!layout_.has_space()) return {};
  BlockLocation location = layout_.locate(slot);
  location.is_marked_damaged = damaged_.contains(slot);
  if (has_writer_) location.tier = format::Tier::fast;
  if (leases.empty() || leases.back() != layout_.lease()) leases.push_back(layout_.lease());
  return location;
}

}  // namespace slade
