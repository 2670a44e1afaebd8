#include "post-process/straightener.h"

#include "core/base/error.h"
#include "core/volume/names.h"

namespace slade::post {
namespace {

// What looking at a leaf counts as, in a step's blocks.
constexpr std::uint64_t blocks_per_look = 32;

MapWalker::Leaf read_leaf(const std::shared_ptr<Volume>& volume, BlockNumber first) {
  Volume::Survey survey;
  volume->reactor().run(volume->survey({first, first + BlockMap::leaf_blocks}, survey));
  MapWalker::Leaf leaf{volume, first, {}};
  for (const BlockId id : survey.ids) leaf.cells.push_back(id.packed());
  return leaf;
}

}  // namespace

void queue_scattered_leaves(ScatteredReads& reads, const Catalog& catalog, Journal& journal) {
  for (const format::LeafPlace& leaf : reads.take()) {
    const std::optional<Catalog::Listing> read = catalog.look_up(leaf.volume);
    const std::optional<Catalog::Listing> owner =
        read ? catalog.look_up(std::string(volume_part(read->record.name))) : std::nullopt;
    if (owner && owner->record.domain == read->record.domain)
      journal.begin()->set_scattered({owner->volume->id(), leaf.first}, true);
  }
}

bool Straightener::step(Round& round) {
  if (!relocator_.has_room()) return false;
  std::uint64_t work = walker_ ? 0 : do_queued(round);
  for (; walker_ && work < round.scope.blocks_per_step; work += blocks_per_look) {
    if (const std::optional<MapWalker::Leaf> leaf = walker_->next()) work += straighten(*leaf, round);
    if (walker_->has_ended()) walker_.reset();
  }
  if (work == 0) return false;
  repointer_.commit();
  parts_.journal.commit_blocking();
  return true;
}

std::uint64_t Straightener::do_queued(Round& round) {
  std::vector<format::LeafPlace> queued;
  parts_.metadata.scan(format::Table::scattered, 0, [&](std::uint64_t number, std::string_view /*value*/) {
    queued.push_back(format::leaf_in(number));
    return queued.size() * blocks_per_look < round.scope.blocks_per_step;
  });
  std::uint64_t work = 0;
  for (const format::LeafPlace& place : queued) {
    if (work >= round.scope.blocks_per_step) break;
    if (const std::optional<Catalog::Listing> listing = maps_.catalog.look_up(place.volume))
      work += straighten(read_leaf(listing->volume, place.first), round);
    parts_.failure.require_writable();
    parts_.journal.begin()->set_scattered(place, false);
    work += blocks_per_look;
  }
  return work;
}

std::uint64_t Straightener::straighten(const MapWalker::Leaf& leaf, Round& round) {
  const std::vector<std::uint32_t> strays = find_strays(leaf.cells);
  Relocator::Wish wish{leaf.volume->domain(), leaf.volume->id(), {}, true};
  std::size_t never_ordered = 0;
  ContainerId in_hand{};
  try {
    Resolver resolver(parts_.containers);
    for (const std::uint32_t position : strays) {
      in_hand = BlockId(leaf.cells[position]).container();
      const Resolver::Resolved found = resolver.resolve_blocking(BlockId(leaf.cells[position]));
      if (!found.container || parts_.is_too_hot(found.id.container(), round)) continue;
      const Container::Summary home = found.container->summary();
      if (!home.can_give_up_blocks || (home.origin != wish.origin && maps_.totals.root_of(home.origin)))
        continue;
      if (found.container->role_of(found.id.slot()).deltas_on_it > 0) continue;
      wish.ids.push_back(found.id);
      never_ordered += home.is_ordered ? 0 : 1;
    }
    if (!are_many_strays(never_ordered, leaf.cells) || relocator_.relocate(std::move(wish), round) == 0)
      return strays.size() / 4;
    for (const std::uint32_t position : strays)
      repointer_.add(leaf.volume, leaf.first + position, BlockId(leaf.cells[position]));
  } catch (const Error& error) {
    parts_.failure.require_writable();
    round.note_problem(in_hand, "lay out in order the blocks around those of", error);
  }
  return strays.size();
}

}  // namespace slade::post
