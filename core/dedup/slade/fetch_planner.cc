#include "core/dedup/slade/fetch_planner.h"

#include <algorithm>

namespace slade {
namespace {

// While fetching does not pay, one wish in this many is still followed, to notice when it does.
constexpr std::uint32_t wishes_per_trial = 8;
// Nearly every container has a hook from here on.
constexpr std::uint32_t first_slot_near_end = container_slots - 4 * format::blocks_per_hook;
constexpr std::size_t neighbours_looked_at = 16;
// A container is not fetched again within this part of a turnover.
constexpr std::size_t fetches_per_turnover = 4;
constexpr std::ptrdiff_t listed_blocks_warmed = 8;

Holding holding_at(std::ptrdiff_t slots_after_hook) {
  if (slots_after_hook < -32) return Holding::far_before;
  if (slots_after_hook < 0) return Holding::just_before;
  if (slots_after_hook < 64) return Holding::just_after;
  return slots_after_hook < 256 ? Holding::after : Holding::far_after;
}

BlockId start_of(ContainerId container) {
  return {container, Slot{0}};
}

}  // namespace

std::optional<Prefetch> FetchPlanner::wish_for(std::span<const CacheKey> keys) {
  const CacheKey& hook = keys.front();
  const RankedCache::Hit held = cache_.peek(hook);
  if (held.id.is_hole()) {
    const std::optional<ContainerId> container = cache_.use_hook(hook.digest());
    return container ? wish_if_it_pays({hook, start_of(*container)}) : std::nullopt;
  }
  const ContainerId own = held.id.container();
  const ContainerId next{raw(own) + 1};
  if (held.was.is_prefetched() && raw(held.id.slot()) >= first_slot_near_end && !was_fetched_lately(next))
    return wish_if_it_pays({hook, start_of(next), true});
  if (cache_.is_evicting() && !was_fetched_lately(own) && has_lost_neighbours(keys, held.id))
    return wish_if_it_pays({hook, start_of(own)});
  return std::nullopt;
}

// A miss may be new data. It is taken for a lost entry if the run goes on beyond it.
bool FetchPlanner::has_lost_neighbours(std::span<const CacheKey> keys, BlockId hook) const {
  bool has_missed = false;
  for (std::size_t i = 1; i < std::min(keys.size(), neighbours_looked_at); ++i) {
    const BlockId id = cache_.peek(keys[i]).id;
    if (has_missed && id.container() == hook.container()) return true;
    has_missed = has_missed || id.is_hole();
  }
  return false;
}

bool FetchPlanner::was_fetched_lately(ContainerId container) const {
  const Fetch& last = recent_[raw(container) % recent_.size()];
  return last.container == static_cast<std::uint32_t>(raw(container)) &&
         static_cast<std::uint32_t>(cache_.look_ups() - last.look_ups) <
             cache_.capacity() / fetches_per_turnover;
}

std::optional<Prefetch> FetchPlanner::wish_if_it_pays(Prefetch wish) {
  const bool pays = cache_.repays_fetch(wish.is_guess ? Holding::guessed : Holding::just_after);
  if (!pays && ++declined_wishes_ % wishes_per_trial != 0) return std::nullopt;
  const std::uint64_t container = raw(wish.near.container());
  recent_[container % recent_.size()] = {static_cast<std::uint32_t>(container),
                                         static_cast<std::uint32_t>(cache_.look_ups())};
  return wish;
}

void FetchPlanner::add(StreamIndex stream, const Prefetch& wish, const ContainerListing& listing) {
  const auto hook = std::ranges::find_if(
      listing, [&](const ListedBlock& block) { return block.key == wish.key && !block.id.is_hole(); });
  if (hook == listing.end() && !wish.is_guess) return cache_.erase_hook(wish.key.digest());
  for (auto block = listing.begin(); block != listing.end(); ++block) {
    if (listing.end() - block > listed_blocks_warmed) cache_.warm({&block[listed_blocks_warmed].key, 1});
    if (block->id.is_hole() || !WayTable::can_hold(block->id)) continue;
    cache_.add_prefetched(stream, block->key, block->id,
                          wish.is_guess ? Holding::guessed : holding_at(block - hook));
  }
}

}  // namespace slade
