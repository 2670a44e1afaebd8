#include "core/device/space_allocator.h"

#include <algorithm>
#include <utility>

#include "core/base/error.h"
#include "core/base/extents.h"
#include "core/format/label.h"

namespace slade {
namespace {

using format::for_each_zone;
using format::zone_blocks;

constexpr std::uint64_t refill_below_blocks = 2 * std::uint64_t{container_slots};
// For each device. Zones in flux stay beyond these limits.
constexpr std::size_t most_zones = 64;
constexpr std::size_t most_free_runs = 8192;

constexpr std::uint64_t most_discard_blocks = 16384;
constexpr int zones_per_search = 256;
// After a start, nothing says which zones are full. A writer waits for this many, and then takes space beyond
// the last that was ever used, if there is any. The next refill goes on below.
constexpr unsigned low_zones_per_refill = 16;

// Compaction needs room for one container's live blocks. A tiny pool spares only this fraction.
constexpr std::uint64_t capacity_per_reserved_block = 16;

// Takes in the free blocks around it, up to the bounds of containers, so that a remote store can remove an
// object that was freed piece by piece.
Extent widen_within(const RangeSet& free, Extent extent) {
  const auto [first, count] = *std::prev(free.runs().upper_bound(extent.first));
  const auto bound_below = [](std::uint64_t block) {
    return block - (block - format::label_blocks) % container_slots;
  };
  const std::uint64_t start = std::max(first, bound_below(extent.first));
  return {extent.device, start,
          std::min(first + count, bound_below(extent.end() + container_slots - 1)) - start};
}

// Or the lowest, if there is none.
std::uint64_t first_from(const RangeSet& set, std::uint64_t from) {
  if (set.contains(from)) return from;
  const auto later = set.runs().upper_bound(from);
  return (later != set.runs().end() ? later : set.runs().begin())->first;
}

}  // namespace

std::uint64_t SpaceAllocator::Space::room(SpaceClaim claim) const {
  if (state != format::DeviceState::online) return 0;
  const std::uint64_t most = claim.passes_capacity ? blocks - format::label_blocks : capacity_blocks;
  return most - std::min(most, used_blocks);
}

bool SpaceAllocator::Space::needs_refill(SpaceClaim claim) const {
  return free.size() < std::min(room(claim), refill_below_blocks) && unexplored.size() > 0;
}

Extent SpaceAllocator::Space::take(DeviceId device, std::uint64_t most) {
  const RangeSet::Range range = free.take_up_to(most);
  return hand_out({device, range.first, range.count});
}

Extent SpaceAllocator::Space::hand_out(Extent extent) {
  undiscarded.erase({extent.first, extent.blocks});
  used_blocks += extent.blocks;
  change_flux(extent, +1);
  return extent;
}

void SpaceAllocator::Space::change_flux(Extent extent, std::int64_t sign) {
  for_each_zone(extent, [&](std::uint64_t zone, std::uint64_t /*first*/, std::uint64_t count) {
    const auto found = in_flux.find(zone);
    invariant(found != in_flux.end(), "a zone in flux is in memory");
    found->second += count * static_cast<std::uint64_t>(sign);
  });
}

void SpaceAllocator::Space::give_back(std::uint64_t zone, RangeSet::Range range) {
  used_blocks -= range.count;
  if (const auto found = in_flux.find(zone); found != in_flux.end()) {
    found->second -= range.count;
    free.insert(range);
    undiscarded.insert(range);
    return;
  }
  invariant(withheld.contains(range.first), "what is given back is in flux, or withheld");
  withheld.erase(range);
  if (zone_being_read == zone) zone_being_read.reset();
  for (RangeSet* zones : {&unexplored, &undiscarded_zones}) {
    if (!zones->contains(zone)) zones->insert({zone, 1});
  }
}

void SpaceAllocator::Space::take_in(std::uint64_t zone, std::span<const format::ZoneChange> free_runs) {
  const RangeSet::Range whole{zone * zone_blocks, zone_blocks};
  unexplored.erase({zone, 1});
  undiscarded_zones.erase({zone, 1});
  RangeSet found;
  for (const format::ZoneChange& run : free_runs) {
    const std::uint64_t first = std::max(whole.first + run.first, format::label_blocks);
    const std::uint64_t end = std::min(whole.first + run.first + run.blocks, blocks);
    if (first < end) found.insert({first, end - first});
  }
  auto run = withheld.runs().upper_bound(whole.first);
  if (run != withheld.runs().begin()) --run;
  for (; run != withheld.runs().end() && run->first < whole.end(); ++run)
    found.erase({run->first, run->second});
  if (found.size() == 0) return;

  for (const auto& [first, count] : found.runs()) {
    free.insert({first, count});
    // Whether it was discarded is not recorded, and doing it twice is cheap. Even a zone with no record may
    // hold what was written just before a crash.
    undiscarded.insert({first, count});
  }
  const std::uint64_t withheld_before = withheld.size();
  withheld.erase(whole);
  in_flux[zone] = withheld_before - withheld.size();
}

void SpaceAllocator::Space::shed_zones() {
  const auto over_limit = [&] { return in_flux.size() > most_zones || free.runs().size() > most_free_runs; };
  for (auto zone = in_flux.end(); over_limit() && zone != in_flux.begin();) {
    if ((--zone)->second > 0) continue;
    const std::uint64_t free_before = free.size();
    free.erase({zone->first * zone_blocks, zone_blocks});
    if (free.size() < free_before) unexplored.insert({zone->first, 1});
    const std::uint64_t undiscarded_before = undiscarded.size();
    undiscarded.erase({zone->first * zone_blocks, zone_blocks});
    if (undiscarded.size() < undiscarded_before) undiscarded_zones.insert({zone->first, 1});
    zone = in_flux.erase(zone);
  }
}

SpaceAllocator::SpaceAllocator(const Metadata& metadata, const std::vector<DeviceSpace>& devices)
    : metadata_(metadata) {
  for (const DeviceId place : IdRange<DeviceId>(devices.size())) set_device(place, devices[raw(place)]);
}

void SpaceAllocator::set_device(DeviceId place, DeviceSpace device) {
  const Lock loading(loading_);
  const Lock lock(mutex_);
  if (raw(place) == spaces_.size()) spaces_.emplace_back().used_blocks = device.used_blocks;
  Space& space = spaces_[raw(place)];
  std::uint64_t first_new_zone = space.blocks / zone_blocks;
  if (space.in_flux.contains(first_new_zone)) {
    space.free.insert({space.blocks, std::min(device.blocks, ++first_new_zone * zone_blocks) - space.blocks});
  }
  const RangeSet::Range zones{first_new_zone,
                              (device.blocks + zone_blocks - 1) / zone_blocks - first_new_zone};
  space.unexplored.erase(zones);
  space.unexplored.insert(zones);
  device.used_blocks = space.used_blocks;
  static_cast<DeviceSpace&>(space) = device;
}

void SpaceAllocator::set_state(DeviceId place, format::DeviceState state) {
  const Lock lock(mutex_);
  spaces_.at(raw(place)).state = state;
}

std::uint64_t SpaceAllocator::used_blocks(DeviceId place) const {
  const Lock lock(mutex_);
  return spaces_.at(raw(place)).used_blocks;
}

std::vector<Extent> SpaceAllocator::allocate(std::uint64_t blocks, format::Tier tier, SpaceClaim claim) {
  const Lock lock(mutex_);
  blocks = std::min(blocks, room(claim));
  std::uint32_t& next_device = next_device_[raw(tier)];
  // Deal out stripe units first, so that each device's share can be taken as one run.
  std::vector<std::uint64_t> share(spaces_.size());
  std::vector<Extent> units;
  for (std::size_t passed_over = 0; blocks > 0 && passed_over < spaces_.size();) {
    const DeviceId device{std::exchange(next_device, (next_device + 1) % spaces_.size())};
    const std::uint64_t left =
        std::min(spaces_[raw(device)].room(claim), spaces_[raw(device)].free.size()) - share[raw(device)];
    const std::uint64_t unit =
        spaces_[raw(device)].tier == tier ? std::min({stripe_blocks, blocks, left}) : 0;
    passed_over = unit == 0 ? passed_over + 1 : 0;
    if (unit > 0) units.push_back({device, 0, unit});
    share[raw(device)] += unit;
    blocks -= unit;
  }
  std::vector<Extent> run_of(spaces_.size());
  std::vector<Extent> extents;
  for (Extent unit : units) {
    Extent& run = run_of[raw(unit.device)];
    while (unit.blocks > 0) {
      if (run.blocks == 0) run = spaces_[raw(unit.device)].take(unit.device, share[raw(unit.device)]);
      const std::uint64_t count = std::min(run.blocks, unit.blocks);
      append_joined(extents, {unit.device, run.first, count});
      run = {unit.device, run.first + count, run.blocks - count};
      unit.blocks -= count;
      share[raw(unit.device)] -= count;
    }
  }
  return extents;
}

std::vector<Extent> SpaceAllocator::allocate_within(Extent range, std::uint64_t blocks) {
  const Lock loading(loading_);
  Lock lock(mutex_);
  Space& space = spaces_.at(raw(range.device));
  space.shed_zones();
  lock.unlock();
  for_each_zone(range, [&](std::uint64_t zone, std::uint64_t /*first*/, std::uint64_t /*count*/)
                           ABSL_EXCLUSIVE_LOCKS_REQUIRED(loading_) {
                             if (!has_in_memory(range.device, zone)) load_zone(range.device, zone);
                           });
  lock.lock();
  std::vector<Extent> extents;
  auto run = space.free.runs().upper_bound(range.first);
  if (run != space.free.runs().begin()) --run;
  for (; run != space.free.runs().end() && run->first < range.end() && blocks > 0; ++run) {
    const std::uint64_t first = std::max(run->first, range.first);
    const std::uint64_t end = std::min({run->first + run->second, range.end(), first + blocks});
    if (first >= end) continue;
    extents.push_back({range.device, first, end - first});
    blocks -= end - first;
  }
  for (const Extent& extent : extents) {
    space.free.erase({extent.first, extent.blocks});
    space.hand_out(extent);
  }
  return extents;
}

bool SpaceAllocator::needs_refill(SpaceClaim claim) const {
  const Lock lock(mutex_);
  return std::any_of(spaces_.begin(), spaces_.end(),
                     [claim](const Space& space) { return space.needs_refill(claim); });
}

void SpaceAllocator::refill(SpaceClaim claim) {
  const Lock loading(loading_);
  for (const DeviceId device : devices()) {
    std::uint64_t from = 0;
    for (unsigned tried = 0;; ++tried) {
      if (tried == low_zones_per_refill) from = last_recorded_zone(device);
      Lock lock(mutex_);
      if (!spaces_[raw(device)].needs_refill(claim)) break;
      // It must not shed what it has just found, or it might never end.
      if (tried == 0 || spaces_[raw(device)].free.size() == 0) spaces_[raw(device)].shed_zones();
      const std::uint64_t zone = first_from(spaces_[raw(device)].unexplored, from);
      lock.unlock();
      load_zone(device, zone);
    }
  }
}

std::uint64_t SpaceAllocator::last_recorded_zone(DeviceId device) const {
  std::uint64_t last = 0;
  const std::uint64_t next_device = format::number_in_key(format::zone_key(DeviceId{raw(device) + 1}, 0));
  metadata_.scan_backwards(format::Table::zone, next_device - 1,
                           [&](std::uint64_t number, std::string_view /*record*/) {
                             if (format::zone_in(number).first == device)
                               last = format::zone_in(number).second;
                             return false;
                           });
  return last;
}

IdRange<DeviceId> SpaceAllocator::devices() const {
  const Lock lock(mutex_);
  return IdRange<DeviceId>(spaces_.size());
}

bool SpaceAllocator::has_in_memory(DeviceId device, std::uint64_t zone) const {
  const Lock lock(mutex_);
  return spaces_[raw(device)].in_flux.contains(zone);
}

void SpaceAllocator::load_zone(DeviceId device, std::uint64_t zone) {
  Lock lock(mutex_);
  Space& space = spaces_[raw(device)];
  std::vector<format::ZoneChange> runs;
  do {
    space.zone_being_read = zone;
    lock.unlock();
    runs = format::free_runs(metadata_.get(format::zone_key(device, zone)).value_or(""));
    lock.lock();
  } while (!space.zone_being_read);
  space.take_in(zone, runs);
}

void SpaceAllocator::confirm(Extent extent) {
  const Lock lock(mutex_);
  spaces_[raw(extent.device)].change_flux(extent, -1);
}

void SpaceAllocator::prepare_to_free(Extent extent) {
  const Lock lock(mutex_);
  Space& space = spaces_.at(raw(extent.device));
  for_each_zone(extent, [&space](std::uint64_t zone, std::uint64_t first, std::uint64_t count) {
    const auto found = space.in_flux.find(zone);
    found != space.in_flux.end() ? void(found->second += count)
                                 : space.withheld.insert({zone * zone_blocks + first, count});
  });
}

void SpaceAllocator::give_back(Extent extent) {
  const Lock lock(mutex_);
  Space& space = spaces_[raw(extent.device)];
  for_each_zone(extent, [&space](std::uint64_t zone, std::uint64_t first, std::uint64_t count) {
    space.give_back(zone, {zone * zone_blocks + first, count});
  });
}

std::optional<Extent> SpaceAllocator::begin_discard(std::uint64_t kept_blocks) {
  const Lock loading(loading_);
  for (const DeviceId device : devices()) {
    Lock lock(mutex_);
    Space& space = spaces_[raw(device)];
    while (space.undiscarded.size() == 0 && space.undiscarded_zones.size() > 0) {
      space.shed_zones();
      const std::uint64_t zone = space.undiscarded_zones.runs().begin()->first;
      lock.unlock();
      load_zone(device, zone);
      lock.lock();
    }
    if (space.undiscarded.size() <= (space.undiscarded_zones.size() > 0 ? 0 : kept_blocks)) continue;
    // From the top, since allocation starts at the bottom.
    const auto [first, count] = *space.undiscarded.runs().rbegin();
    const std::uint64_t blocks = std::min(count, most_discard_blocks);
    const Extent extent = widen_within(space.free, {device, first + count - blocks, blocks});
    space.undiscarded.erase({extent.first, extent.blocks});
    space.free.erase({extent.first, extent.blocks});
    space.change_flux(extent, +1);
    return extent;
  }
  return find_undiscarded_zones() ? std::optional(Extent()) : std::nullopt;
}

// Searches a little further, and returns false once it has been through all.
bool SpaceAllocator::find_undiscarded_zones() {
  const std::optional<std::uint64_t> from = std::exchange(next_zone_to_search_, std::nullopt);
  if (!from) return false;
  int left = zones_per_search;
  metadata_.scan(format::Table::zone, *from,
                 [&](std::uint64_t number, std::string_view record) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loading_) {
                   const auto [device, zone] = format::zone_in(number);
                   const bool has_free_blocks = !format::free_runs(record).empty();
                   const Lock lock(mutex_);
                   if (has_free_blocks && raw(device) < spaces_.size() &&
                       !spaces_[raw(device)].in_flux.contains(zone) &&
                       !spaces_[raw(device)].undiscarded_zones.contains(zone)) {
                     spaces_[raw(device)].undiscarded_zones.insert({zone, 1});
                   }
                   next_zone_to_search_ = number + 1;
                   return --left > 0;
                 });
  return true;
}

void SpaceAllocator::end_discard(Extent extent) {
  const Lock lock(mutex_);
  spaces_[raw(extent.device)].change_flux(extent, -1);
  spaces_[raw(extent.device)].free.insert({extent.first, extent.blocks});
}

std::uint64_t SpaceAllocator::room(SpaceClaim claim) const {
  std::uint64_t free = 0;
  std::uint64_t capacity = 0;
  std::uint64_t to_be_moved = 0;
  for (const Space& space : spaces_) {
    free += space.room(claim);
    capacity += space.state == format::DeviceState::online ? space.capacity_blocks : 0;
    to_be_moved += space.state == format::DeviceState::leaving ? space.used_blocks : 0;
  }
  if (!claim.leaves_reserve) return free;
  free -= std::min(free, to_be_moved);
  return free - std::min({free, std::uint64_t{container_slots}, capacity / capacity_per_reserved_block});
}

std::uint64_t SpaceAllocator::free_blocks(SpaceClaim claim) const {
  const Lock lock(mutex_);
  return room(claim);
}

SpaceAllocator::TierSpace SpaceAllocator::tier_space(format::Tier tier, SpaceClaim claim) const {
  const Lock lock(mutex_);
  TierSpace total;
  for (const Space& space : spaces_) {
    if (space.tier != tier || space.state != format::DeviceState::online) continue;
    total.capacity_blocks += space.capacity_blocks;
    total.free_blocks += space.room(claim);
  }
  return total;
}

void SpaceAllocator::record(Metadata::Batch& batch, Extent extent, bool used) {
  for_each_zone(extent, [&](std::uint64_t zone, std::uint64_t first, std::uint64_t count) {
    batch.amend(format::zone_key(extent.device, zone), format::encode_zone_change({first, count, used}));
  });
}

}  // namespace slade
