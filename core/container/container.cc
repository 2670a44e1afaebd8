#include "core/container/container.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <utility>

#include "core/base/error.h"
#include "core/device/extents.h"

namespace slade {
namespace {

using Stage = format::ContainerRecord::Stage;

// Half of what the fields can hold. A block with more references is stored once more instead.
constexpr std::uint64_t most_counted = std::uint64_t{1} << 39;
constexpr std::uint64_t most_holds = std::uint64_t{1} << 23;

}  // namespace

void Container::restore(Stored stored) {
  std::array<std::uint64_t, container_slots> counts{};
  const std::uint32_t slots = stored.record.slots;
  format::apply_additions(stored.counts, std::span(counts).first(slots));
  std::vector<std::uint64_t> forwards(stored.forwards.empty() ? 0 : slots);
  format::apply_assignments(stored.forwards, forwards);
  const auto is_absurd = [](std::uint64_t count) { return count >= 2 * most_counted; };
  if ((!stored.record.extents.empty() && stored.checksums.size() != slots) ||
      std::any_of(counts.begin(), counts.end(), is_absurd)) {
    throw Error(Cause::damage, "the records of container {} contradict each other", raw(id_));
  }

  const Lock lock(mutex_);
  record_ = std::move(stored.record);
  set_extents(std::exchange(record_.extents, {}));
  checksums_ = std::move(stored.checksums);
  forwards_ = std::move(forwards);
  references_.resize(slots);
  for (const Slot slot : IdRange<Slot>(slots)) {
    references_[raw(slot)].count = counts[raw(slot)];
    tally(slot, +1);
  }
}

void Container::open(DomainId domain, VolumeId origin) {
  const Lock lock(mutex_);
  record_ = {.stage = Stage::open, .domain = domain, .origin = origin, .extents = {}};
  has_writer_ = true;
}

std::weak_ptr<LeaseLink> Container::lease() const {
  const Lock lock(mutex_);
  return lease_;
}

void Container::adopt(Lease lease) {
  const Lock lock(mutex_);
  if (lease) lease_ = std::move(lease);
}

format::ContainerRecord Container::record() const {
  const Lock lock(mutex_);
  format::ContainerRecord committed = record_;
  committed.extents = extents_of(0, record_.slots);
  return committed;
}

bool Container::has_writer() const {
  const Lock lock(mutex_);
  return has_writer_;
}

bool Container::is_at_rest() const {
  const Lock lock(mutex_);
  return !has_writer_ && holds_ == 0;
}

void Container::add_extent(Extent extent) {
  if (!record_.extents.empty() && record_.extents.back().is_followed_by(extent)) {
    record_.extents.back().blocks += extent.blocks;
  } else {
    record_.extents.push_back(extent);
    extent_ends_.push_back(extent_ends_.empty() ? 0 : extent_ends_.back());
  }
  extent_ends_.back() += static_cast<std::uint32_t>(extent.blocks);
}

void Container::set_extents(const std::vector<Extent>& extents) {
  record_.extents.clear();
  extent_ends_.clear();
  for (const Extent& extent : extents) add_extent(extent);
  layout_ = extents.empty() ? nullptr : std::make_shared<const std::vector<Extent>>(extents);
}

std::vector<Extent> Container::extents_of(std::uint64_t first, std::uint64_t end) const {
  return slice(record_.extents, first, end);
}

Extent Container::block_at(std::uint64_t index) const {
  const auto end = std::upper_bound(extent_ends_.begin(), extent_ends_.end(), index);
  const Extent& extent = record_.extents[static_cast<std::size_t>(end - extent_ends_.begin())];
  return {extent.device, extent.end() - (*end - index), 1};
}

void Container::place(Slot slot, Location& location) const {
  if (const auto patch = record_.patches.find(slot); patch != record_.patches.end()) {
    location.place = patch->second;
  } else if (record_.frames.empty()) {
    location.place = block_at(raw(slot));
  } else {
    const format::FramePart part = format::find_in_frames(record_.frames, slot);
    if (part.length == 0) return;
    const std::uint64_t start = part.offset + std::uint64_t{part.position} * block_bytes;
    // A block that is neither compressed nor shifted can be read straight into its place.
    const bool is_direct = part.length == part.blocks * block_bytes && start % block_bytes == 0;
    location.place = block_at((is_direct ? start : part.offset) / block_bytes);
    if (!is_direct) {
      location.frame = part;
      location.layout = layout_;
    }
  }
  location.kind = Location::Kind::on_device;
  location.checksum = checksums_[raw(slot)];
  location.is_marked_damaged = record_.damaged.contains(slot);
  location.tier = has_writer_ ? format::Tier::fast : record_.tier;
}

void Container::tally(Slot slot, int sign) {
  const auto step = static_cast<std::uint32_t>(sign);
  const bool counted = references_[raw(slot)].count > 0;
  if (is_forward(slot)) {
    forward_slots_ += step;
    if (!counted) uncounted_forwards_ += step;
  } else if (counted) {
    stored_slots_ += step;
  }
}

Slot Container::append(const std::byte* data, const Fingerprint& fingerprint, std::uint64_t checksum,
                       Extent place) {
  const Lock lock(mutex_);
  recent_fingerprints_.push_back(fingerprint);
  add_extent(place);
  checksums_.push_back(checksum);
  unwritten_.push_back(data);
  references_.push_back({.count = 0, .holds = 1});
  ++holds_;
  return static_cast<Slot>(references_.size() - 1);
}

void Container::finish_write(Slot slot, bool succeeded) {
  const Lock lock(mutex_);
  const std::byte*& data = unwritten_[raw(slot)];
  data = succeeded ? nullptr : failed_writes_.emplace_back(data, data + block_bytes).data();
  write_finished_.notify_all();
}

bool Container::try_hold(Slot slot, DomainId domain) {
  const Lock lock(mutex_);
  if (raw(slot) >= references_.size() || domain != record_.domain) return false;
  if (!is_forward(slot) && !has_bytes(slot)) return false;
  References& references = references_[raw(slot)];
  if (!references.alive() || references.count >= most_counted || references.holds >= most_holds) return false;
  ++references.holds;
  ++holds_;
  return true;
}

void Container::add_hold(Slot slot) {
  const Lock lock(mutex_);
  ++references_[raw(slot)].holds;
  ++holds_;
}

void Container::drop_hold(Slot slot) {
  const Lock lock(mutex_);
  invariant(raw(slot) < references_.size() && references_[raw(slot)].holds > 0, "a dropped hold exists");
  --references_[raw(slot)].holds;
  --holds_;
}

bool Container::is_alive(Slot slot) const {
  const Lock lock(mutex_);
  return raw(slot) < references_.size() && references_[raw(slot)].alive();
}

bool Container::is_marked_damaged(Slot slot) const {
  const Lock lock(mutex_);
  return record_.damaged.contains(slot);
}

BlockId Container::forward_of(Slot slot) const {
  const Lock lock(mutex_);
  return raw(slot) < forwards_.size() ? BlockId(forwards_[raw(slot)]) : BlockId();
}

bool Container::keeps_bytes_of(Slot slot) const {
  const Lock lock(mutex_);
  return raw(slot) < references_.size() && references_[raw(slot)].alive() && has_bytes(slot);
}

bool Container::has_bytes(Slot slot) const {
  return !is_forward(slot) && (has_writer_ || record_.has_place_for(slot) || record_.patches.contains(slot));
}

Container::Location Container::locate(Slot slot, std::span<std::byte> block,
                                      std::vector<Lease>& leases) const {
  const Lock lock(mutex_);
  Location location;
  if (raw(slot) >= references_.size() || !references_[raw(slot)].alive()) return location;
  if (is_forward(slot)) {
    location.kind = Location::Kind::forward;
    location.target = BlockId(forwards_[raw(slot)]);
  } else if (raw(slot) < unwritten_.size() && unwritten_[raw(slot)] != nullptr) {
    location.kind = Location::Kind::copied;
    std::memcpy(block.data(), unwritten_[raw(slot)], block_bytes);
  } else if (!extent_ends_.empty()) {
    place(slot, location);
    if (leases.empty() || leases.back() != lease_) leases.push_back(lease_);
  }
  return location;
}

Container::Uncommitted Container::uncommitted() const {
  const Lock lock(mutex_);
  return {static_cast<std::uint32_t>(references_.size() - recent_fingerprints_.size()), recent_fingerprints_};
}

void Container::wait_for_writes() {
  Lock lock(mutex_);
  const std::size_t end = std::min<std::size_t>(record_.slots, unwritten_.size());
  std::size_t waiting_for = 0;
  write_finished_.wait(lock, [&] {
    while (waiting_for < end && unwritten_[waiting_for] == nullptr) ++waiting_for;
    return waiting_for == end || !failed_writes_.empty();
  });
  if (waiting_for < end) throw Error(EIO, "the data of container {} could not be written", raw(id_));
}

Container::NewSlots Container::commit_slots(std::uint32_t count) {
  const Lock lock(mutex_);
  const std::uint32_t first = record_.slots;
  const std::uint32_t end = first + count;
  record_.slots = end;
  return {{recent_fingerprints_.begin(), recent_fingerprints_.begin() + count},
          {checksums_.begin() + first, checksums_.begin() + end},
          extents_of(first, end)};
}

void Container::forget_committed_fingerprints() {
  const Lock lock(mutex_);
  const auto kept = static_cast<std::ptrdiff_t>(references_.size() - record_.slots);
  recent_fingerprints_ = std::vector(recent_fingerprints_.end() - kept, recent_fingerprints_.end());
}

void Container::end_writing() {
  wait_for_writes();
  const Lock lock(mutex_);
  invariant(record_.slots == references_.size(), "a container's slots are committed before its end");
  has_writer_ = false;
  std::vector<const std::byte*>().swap(unwritten_);
}

void Container::note_blocks_on_fast_tier() {
  const Lock lock(mutex_);
  record_.tier = format::Tier::fast;
}

void Container::set_stage(Stage stage, std::uint32_t kept_duplicates) {
  const Lock lock(mutex_);
  record_.stage = stage;
  record_.kept_duplicates = kept_duplicates;
}

void Container::gain(Slot slot) {
  const Lock lock(mutex_);
  invariant(raw(slot) < record_.slots && references_[raw(slot)].holds > 0, "a new reference was held first");
  tally(slot, -1);
  --references_[raw(slot)].holds;
  ++references_[raw(slot)].count;
  --holds_;
  tally(slot, +1);
}

bool Container::share(Slot slot) {
  const Lock lock(mutex_);
  if (raw(slot) >= references_.size()) return false;
  if (references_[raw(slot)].count == 0)
    throw Error(Cause::damage, "slot {} of container {} is mapped, and has no count", raw(slot), raw(id_));
  ++references_[raw(slot)].count;
  return true;
}

bool Container::lose(Slot slot) {
  const Lock lock(mutex_);
  if (raw(slot) >= references_.size()) return false;
  if (references_[raw(slot)].count == 0) {
    throw Error(Cause::damage, "slot {} of container {} has more users than its count says", raw(slot),
                raw(id_));
  }
  tally(slot, -1);
  if (--references_[raw(slot)].count == 0) record_.damaged.erase(slot);
  tally(slot, +1);
  return true;
}

bool Container::forward(Slot slot, BlockId target) {
  const Lock lock(mutex_);
  if (raw(slot) >= references_.size() || !references_[raw(slot)].alive()) return false;
  invariant(record_.stage == Stage::pending && !is_forward(slot), "a slot is merged once, before indexing");
  tally(slot, -1);
  forwards_.resize(references_.size());
  forwards_[raw(slot)] = target.packed();
  record_.damaged.erase(slot);
  tally(slot, +1);
  return true;
}

format::Usage Container::usage() const {
  const Lock lock(mutex_);
  return {.stored = stored_slots_,
          .pending = record_.stage > Stage::pending ? 0 : record_.slots,
          .damaged = record_.damaged.size(),
          .uncompressed = record_.compression == format::Compression::none ? stored_slots_ : 0,
          .on_fast_tier = record_.tier == format::Tier::fast ? stored_slots_ : 0,
          .kept_duplicates = record_.kept_duplicates};
}

std::vector<std::string> Container::queue_keys() const {
  using format::Table;
  const Lock lock(mutex_);
  std::vector<std::string> keys;
  const auto queue_if = [&](bool holds, Table table) {
    if (holds) keys.push_back(format::key(table, id_));
  };
  queue_if(is_unsettled_locked(), Table::unsettled);
  queue_if(record_.stage == Stage::pending, Table::pending);
  queue_if(!record_.damaged.empty(), Table::damaged);
  // A container cannot be moved while it has a block that cannot be read.
  if (record_.stage <= Stage::pending || stored_slots_ == 0 || record_.extents.empty() ||
      !record_.damaged.empty())
    return keys;
  queue_if(record_.compression == format::Compression::none, Table::uncompressed);
  queue_if(record_.tier == format::Tier::fast, Table::on_fast_tier);
  if (const unsigned steps = fullness(); steps < format::fullness_steps) {
    keys.push_back(format::key(Table::sparse, format::sparse_number(steps, id_)));
  }
  return keys;
}

unsigned Container::fullness() const {
  std::uint64_t needed = record_.frames.empty() ? stored_slots_ : 0;
  std::uint64_t whole = record_.frames.empty() ? record_.slots : 0;
  for (const format::Frame& frame : record_.frames) {
    unsigned counted = 0;
    for (unsigned rest = frame.members; rest != 0; rest &= rest - 1) {
      counted += references_[frame.first_slot + static_cast<std::uint32_t>(std::countr_zero(rest))].count > 0
                     ? 1
                     : 0;
    }
    needed += (frame.end - std::exchange(whole, frame.end)) * counted / frame.blocks();
  }
  return static_cast<unsigned>((needed * format::fullness_steps + whole - 1) / whole);
}

std::vector<format::Cell> Container::take_dead_forwards() {
  const Lock lock(mutex_);
  std::vector<format::Cell> dead;
  for (const Slot slot : IdRange<Slot>(uncounted_forwards_ > 0 ? forwards_.size() : 0)) {
    if (!is_forward(slot) || references_[raw(slot)].alive()) continue;
    tally(slot, -1);
    dead.push_back({raw(slot), std::exchange(forwards_[raw(slot)], 0)});
  }
  return dead;
}

std::optional<Container::Freed> Container::take_dead_data() {
  const Lock lock(mutex_);
  if (has_writer_ || record_.extents.empty() || stored_slots_ > 0) return std::nullopt;
  for (const Slot slot : IdRange<Slot>(holds_ > 0 ? references_.size() : 0)) {
    if (references_[raw(slot)].holds > 0 && !is_forward(slot)) return std::nullopt;
  }
  std::vector<std::uint64_t>().swap(checksums_);
  Freed freed = give_up(record_.space());
  set_extents({});
  record_.patches.clear();
  record_.frames = std::vector<format::Frame>();
  return freed;
}

std::optional<Container::Freed> Container::move_to(const Layout& layout) {
  const Lock lock(mutex_);
  if (record_.extents.empty()) return std::nullopt;
  record_.compression = layout.compression;
  if (layout.extents.empty()) return Freed();
  for (const Slot slot : IdRange<Slot>(record_.slots)) {
    invariant(!references_[raw(slot)].alive() || is_forward(slot) ||
                  format::find_in_frames(layout.frames, slot).length > 0 || !record_.has_place_for(slot),
              "a move takes every live block along");
  }
  Freed freed = give_up(record_.space());
  set_extents(layout.extents);
  record_.frames = layout.frames;
  record_.tier = layout.tier;
  record_.patches.clear();
  record_.damaged.clear();
  return freed;
}

Container::Freed Container::give_up(std::vector<Extent> extents) {
  lease_->newer = std::make_shared<LeaseLink>();
  const Lease older = lease_;
  lease_ = older->newer;
  return {std::move(extents), older};
}

void Container::mark_damaged(Slot slot, bool is_damaged) {
  const Lock lock(mutex_);
  record_.damaged.erase(slot);
  if (is_damaged && raw(slot) < record_.slots && references_[raw(slot)].count > 0 && !is_forward(slot))
    record_.damaged.insert(slot);
}

std::vector<std::uint64_t> Container::committed_checksums() const {
  const Lock lock(mutex_);
  return {checksums_.begin(), checksums_.begin() + record_.slots};
}

std::optional<Container::Freed> Container::patch(Slot slot, Extent place, std::uint64_t checksum) {
  const Lock lock(mutex_);
  if (raw(slot) >= record_.slots || !references_[raw(slot)].alive() || is_forward(slot) ||
      record_.extents.empty())
    return std::nullopt;
  record_.damaged.erase(slot);
  checksums_[raw(slot)] = checksum;
  const Extent older = std::exchange(record_.patches[slot], place);
  return give_up(older.blocks > 0 ? std::vector{older} : std::vector<Extent>());
}

bool Container::is_unsettled() const {
  const Lock lock(mutex_);
  return is_unsettled_locked();
}

bool Container::is_unsettled_locked() const {
  if (record_.slots == 0) return false;
  return record_.stage == Stage::open || uncounted_forwards_ > 0 ||
         (stored_slots_ == 0 && !record_.extents.empty());
}

bool Container::is_empty() const {
  const Lock lock(mutex_);
  return record_.extents.empty() && forward_slots_ == 0;
}

}  // namespace slade
