#include "post-process/map_walker.h"

#include <algorithm>

#include "core/base/error.h"
#include "core/format/map_shape.h"

namespace slade::post {
namespace {

using format::table_cells;

constexpr std::size_t bytes_per_remembered_page = 20;

std::uint64_t first_used_cell(std::span<const std::uint64_t> cells, std::uint64_t from) {
  while (from < cells.size() && cells[from] == 0) ++from;
  return from;
}

}  // namespace

MapWalker::MapWalker(Parts parts, Maps maps, std::uint64_t memory_bytes)
    : parts_(parts), most_remembered_(memory_bytes / bytes_per_remembered_page) {
  for (const VolumeId id : parts_.catalog.ids()) {
    const std::optional<Catalog::Listing> listing = parts_.catalog.look_up(id);
    if (listing && (maps == Maps::all || !listing->record.is_snapshot()))
      places_.insert({0, listing->record.is_snapshot(), id});
  }
}

// A page that has gone is empty. Scrub and `check` are what report damage.
std::vector<std::uint64_t> MapWalker::read(PageId page) const {
  try {
    return format::decode_assignments(
        parts_.metadata.get(format::key(format::Table::map_page, page)).value_or(""));
  } catch (const Error& error) {
    if (!error.is(Cause::damage)) throw;
    return std::vector<std::uint64_t>(table_cells);
  }
}

bool MapWalker::is_new(PageId page) {
  if (seen_.size() >= most_remembered_) seen_.clear();
  return seen_.insert(page).second;
}

void MapWalker::enter(Place place) {
  static_assert(map_root_level == 3);
  const std::optional<Catalog::Listing> listing = parts_.catalog.look_up(place.map);
  const std::optional<PageId> root = parts_.totals.root_of(place.map);
  if (!listing || !root) return;
  const auto come_back_at = [&](std::uint64_t upper, std::uint64_t lower) {
    if (upper < table_cells) places_.insert({upper * table_cells + lower, place.is_snapshot, place.map});
  };
  const std::uint64_t upper = place.region / table_cells;
  const std::uint64_t lower = place.region % table_cells;
  const std::vector<std::uint64_t> uppers = read(*root);
  const std::vector<std::uint64_t> lowers = read(PageId{uppers[upper]});
  const std::uint64_t next = first_used_cell(lowers, lower + 1);
  next < table_cells ? come_back_at(upper, next) : come_back_at(first_used_cell(uppers, upper + 1), 0);

  if (std::exchange(region_, place.region) != place.region) seen_.clear();
  if (lowers[lower] == 0 || !is_new(PageId{lowers[lower]})) return;
  volume_ = listing->volume;
  const std::vector<std::uint64_t> leaves = read(PageId{lowers[lower]});
  for (std::uint64_t index = table_cells; index-- > 0;) {
    if (leaves[index] == 0 || !is_new(PageId{leaves[index]})) continue;
    leaves_.emplace_back(BlockNumber{place.region * blocks_per_cell(2) + index * blocks_per_cell(1)},
                         PageId{leaves[index]});
  }
}

std::optional<MapWalker::Leaf> MapWalker::next() {
  if (leaves_.empty() && !places_.empty()) enter(places_.extract(places_.begin()).value());
  if (leaves_.empty()) return std::nullopt;
  const auto [first, page] = leaves_.back();
  leaves_.pop_back();
  return Leaf{volume_, first, read(page)};
}

}  // namespace slade::post
