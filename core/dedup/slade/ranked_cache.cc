#include "core/dedup/slade/ranked_cache.h"

#include <algorithm>
#include <cmath>
#include <utility>

namespace slade {
namespace {

// A turnover is as many look-ups as the table has ways.
constexpr std::size_t ticks_per_turnover = 256;
constexpr std::size_t revisions_per_turnover = 8;
constexpr std::size_t least_look_ups_per_revision = 1024;
constexpr std::size_t look_ups_per_census = 64;
// The half-lives of evidence, in turnovers. Hooks pay late and seldom.
constexpr float entry_half_life = 4;
constexpr float hook_half_life = 32;
// A small table is revised seldom for its size, and must not forget all each time.
constexpr float most_halvings_per_revision = 0.25F;
// The blocks that a hit on a hook is taken to find, until there is evidence.
constexpr double assumed_hook_gain = 32;

// Worths that are closer than this are as good as equal.
constexpr float clear_difference = Earnings::worth_doubled / 2.0F;
constexpr float margin_smoothing = 1.0F / 64;
constexpr float margin_fall_per_free_way = 16;
// Of the newcomers that are clearly below the margin, one in this many is still compared with its set.
constexpr std::uint32_t refusals_per_trial = 8;

// Hooks keep this many ways of a set whatever they have earned, since the first copy of a disk earns
// nothing until the second is written.
constexpr int least_hook_ways = 3;
constexpr unsigned hooks_per_displacement = 4;
constexpr int most_hook_ways = 16;
constexpr int restored_hook_ways = 12;

// Each class has its own groups for fingerprints that have had at most one hit. The other holdings have one
// group each, so a stream that changes its class keeps its hot set.
constexpr std::size_t class_holdings = static_cast<std::size_t>(Holding::hit_once);
constexpr std::size_t shared_groups = static_cast<std::size_t>(Holding::hooks) - class_holdings;
constexpr std::size_t hook_group = shared_groups - 1;

std::size_t groups_for(std::size_t classes) {
  return shared_groups + classes * class_holdings;
}

// Ghosts are a sample of the keys, and each has one place. Half of the places take few keys, and so keep
// them for long.
std::optional<unsigned> ghost_place(std::uint64_t digest) {
  const auto lot = static_cast<unsigned>(digest & 0xff);
  if (lot < 4) return lot;
  if (lot < 4 + 32) return 4 + lot % 4;
  return std::nullopt;
}

std::uint16_t ghost_tag(std::uint64_t digest) {
  return static_cast<std::uint16_t>(digest >> 8);
}

}  // namespace

RankedCache::RankedCache(const Shape& shape)
    : shape_(shape),
      table_(shape.sets, shape.streams),
      earnings_(groups_for(shape.classes)),
      groups_(shape.streams * Mark::kinds_per_owner),
      unwatched_bits_(std::bit_ceil((shape.sets - 1) / shape.most_watched_sets + 1) - 1),
      look_ups_per_tick_(std::max<std::size_t>(capacity() / ticks_per_turnover, 1)),
      look_ups_per_revision_(std::max(capacity() / revisions_per_turnover, least_look_ups_per_revision)),
      until_tick_(look_ups_per_tick_),
      until_revision_(look_ups_per_revision_) {
  for (std::size_t stream = 0; stream < shape.streams; ++stream)
    classify(static_cast<StreamIndex>(stream), 0);
  revise();
}

std::size_t RankedCache::fixed_bytes(std::size_t streams, std::size_t classes) {
  return WayTable::fixed_bytes(streams) + Earnings::memory_bytes(groups_for(classes)) +
         streams * Mark::kinds_per_owner;
}

std::size_t RankedCache::memory_bytes() const {
  return fixed_bytes(shape_.streams, shape_.classes) - WayTable::fixed_bytes(shape_.streams) +
         table_.memory_bytes();
}

void RankedCache::classify(StreamIndex stream, StreamClass kind) {
  for (std::size_t holding = 1; holding <= static_cast<std::size_t>(Holding::hooks); ++holding) {
    groups_[Mark(static_cast<Holding>(holding), stream, 0).kind()] = static_cast<std::uint8_t>(
        holding > class_holdings ? holding - class_holdings - 1 : groups_for(kind) + holding - 1);
  }
}

bool RankedCache::is_near_margin(Mark mark) const {
  return static_cast<float>(worth_of(mark)) >= margin_ - clear_difference;
}

bool RankedCache::repays_fetch(Holding holding) const {
  return static_cast<float>(worth_of({holding, 0, now_})) >= margin_ + clear_difference;
}

void RankedCache::warm(std::span<const CacheKey> keys) const {
  for (const CacheKey& key : keys) table_.warm(table_.set_of(key.digest()));
  if (keys.size() == 1) return;
  for (const CacheKey& key : keys) table_.warm_matches(table_.set_of(key.digest()), key.digest());
}

RankedCache::Hit RankedCache::use(StreamIndex stream, const CacheKey& key) {
  advance_clock();
  const std::size_t set = table_.set_of(key.digest());
  const std::optional<unsigned> way = table_.find(set, key);
  Mark* ghost = ghost_of(set, key.digest());
  if (!way && ghost == nullptr) return {};
  if (!way) {
    note_hit(set, *ghost);
    return {{}, std::exchange(*ghost, {after_hit(ghost->holding()), stream, now_})};
  }
  const Mark was = table_[set].marks[*way];
  note_hit(set, was);
  if (was.is_prefetched()) ++prefetched_hits_;
  // A key that was evicted may have been prefetched since.
  if (ghost != nullptr) {
    note_hit(set, *ghost);
    *ghost = {};
  }
  table_.set_mark(set, *way, {after_hit(was.holding()), stream, now_});
  return {table_.id(set, *way), was};
}

Holding RankedCache::after_hit(Holding holding) {
  if (!shape_.resists_scans) return Holding::stored;
  if (holding == Holding::hit_once) return Holding::hit_again;
  if (holding == Holding::hit_again) return random_() % 4 == 0 ? Holding::hit_often : holding;
  return holding == Holding::hit_often ? holding : Holding::hit_once;
}

RankedCache::Hit RankedCache::peek(const CacheKey& key) const {
  const std::size_t set = table_.set_of(key.digest());
  const std::optional<unsigned> way = table_.find(set, key);
  return way ? Hit{table_.id(set, *way), table_[set].marks[*way]} : Hit{};
}

void RankedCache::store(StreamIndex stream, const CacheKey& key, BlockId id) {
  const std::size_t set = table_.set_of(key.digest());
  if (const std::optional<unsigned> way = table_.find(set, key)) {
    table_.put(set, *way, key, id, table_[set].marks[*way]);
  } else {
    // A key whose ghost was just hit comes back with that hit to its name.
    Mark* ghost = ghost_of(set, key.digest());
    add(set, key, id, ghost != nullptr ? std::exchange(*ghost, {}) : Mark(Holding::stored, stream, now_));
  }
}

void RankedCache::add_prefetched(StreamIndex stream, const CacheKey& key, BlockId id, Holding holding) {
  const bool is_admitted = repays_fetch(holding);
  if (!is_admitted && !ghost_place(key.digest())) return;
  const std::size_t set = table_.set_of(key.digest());
  if (table_.find(set, key)) return;
  is_admitted ? add(set, key, id, {holding, stream, now_})
              : leave_ghost(set, key.digest(), {holding, stream, now_});
}

void RankedCache::add(std::size_t set, const CacheKey& key, BlockId id, Mark mark) {
  const std::optional<unsigned> way = make_room(set, mark);
  way ? table_.put(set, *way, key, id, mark) : leave_ghost(set, key.digest(), mark);
}

// Of equals, the oldest. This is most of an eviction's cost, so it looks at one half of the set, and its
// first loop is simple enough for the compiler to do several ways at once.
RankedCache::Victim RankedCache::least_among(std::size_t set, WayTable::WayMask ways) {
  constexpr unsigned half = WayTable::ways / 2;
  unsigned first = (++searches_ * 0x9e3779b9U >> 31) * half;
  if (static_cast<std::uint16_t>(ways >> first) == 0) first = half - first;
  const std::span<const Mark, half> marks(&table_[set].marks[first], half);
  std::array<std::uint32_t, half> bins;   // NOLINT(*-member-init)
  std::array<std::uint32_t, half> ranks;  // NOLINT(*-member-init)
  for (unsigned way = 0; way < half; ++way) {
    const Tick age = marks[way].age(now_);
    bins[way] = Earnings::bin_of(age);
    ranks[way] = (2047 - Earnings::log_of(age)) << 5 | way;
  }
  std::uint32_t least = UINT32_MAX;
  const std::uint32_t spared = ~ways >> first;
#pragma GCC unroll 16
  for (unsigned way = 0; way < half; ++way) {
    const std::uint32_t worth = earnings_.worth_in_bin(group_of(marks[way]), bins[way]);
    least = std::min(least, spared >> way << 31 | worth << 16 | ranks[way]);
  }
  return {first + least % half, static_cast<Earnings::Worth>(least >> 16)};
}

// Nothing if all that the set has is worth more.
[[gnu::always_inline]] inline std::optional<unsigned> RankedCache::make_room(std::size_t set, Mark newcomer) {
  if (const WayTable::WayMask free = table_.free_ways(set); free != 0) {
    margin_ = std::max(margin_ - margin_fall_per_free_way, 0.0F);
    return std::countr_zero(free);
  }
  if (newcomer.holding() != Holding::hooks && !is_near_margin(newcomer) &&
      ++refusals_ % refusals_per_trial != 0)
    return std::nullopt;
  const WayTable::Set& in = table_[set];
  const int hook_ways = std::popcount(in.hooks);
  const Victim victim = least_among(set, hook_ways > least_hook_ways ? in.entries | in.hooks : in.entries);
  margin_ += (static_cast<float>(victim.worth) - margin_) * (margin_ == 0 ? 1 : margin_smoothing);
  const bool is_owed = newcomer.holding() == Holding::hooks && hook_ways < least_hook_ways;
  if (worth_of(newcomer) < victim.worth && !is_owed) return std::nullopt;
  const Mark mark = in.marks[victim.way];
  // One hook does not take the place of five.
  if (mark.holding() == Holding::hooks && newcomer.holding() == Holding::hooks) return std::nullopt;
  if (mark.holding() != Holding::hooks && ghost_place(in.tags[victim.way]))
    leave_ghost(set, table_.digest(set, victim.way), mark);
  return victim.way;
}

void RankedCache::leave_ghost(std::size_t set, std::uint64_t digest, Mark mark) {
  const std::optional<unsigned> place = ghost_place(digest);
  // Prefetches bring so many keys that theirs would leave no others.
  if (!place || (mark.is_prefetched() && random_() % 8 != 0)) return;
  WayTable::Ghosts& ghosts = table_.ghosts(set);
  ghosts.marks[*place] = mark;
  ghosts.tags[*place] = ghost_tag(digest);
}

Mark* RankedCache::ghost_of(std::size_t set, std::uint64_t digest) {
  const std::optional<unsigned> place = ghost_place(digest);
  WayTable::Ghosts& ghosts = table_.ghosts(set);
  if (!place || ghosts.tags[*place] != ghost_tag(digest) || ghosts.marks[*place].is_empty()) return nullptr;
  return &ghosts.marks[*place];
}

std::optional<ContainerId> RankedCache::use_hook(std::uint64_t digest) {
  const std::size_t set = table_.set_of(digest);
  const std::optional<WayTable::HookPlace> place = table_.find_hook(set, digest);
  if (!place) return std::nullopt;
  ++hook_hits_;
  note_hit(set, table_[set].marks[place->way]);
  table_.set_mark(set, place->way, {Holding::hooks, 0, now_});
  return table_.container(set, *place);
}

void RankedCache::add_hook(StreamIndex stream, std::uint64_t digest, ContainerId container) {
  const std::size_t set = table_.set_of(digest);
  if (table_.find_hook(set, digest)) return;
  std::optional<WayTable::HookPlace> place = table_.free_hook_place(set);
  const Mark mark(Holding::hooks, 0, now_);
  if (!place && std::popcount(table_[set].hooks) < most_hook_ways) {
    if (const std::optional<unsigned> way = make_room(set, mark)) {
      table_.make_hook_way(set, *way, mark);
      place = {*way};
    }
  }
  if (!place) {
    if (!admits(stream) && random_() % hooks_per_displacement != 0) return;
    place = {least_among(set, table_[set].hooks).way,
             static_cast<unsigned>(random_() % WayTable::hooks_per_way)};
    table_.set_mark(set, place->way, mark);
  }
  table_.put_hook(set, *place, digest, container);
}

void RankedCache::restore_hook(std::uint64_t digest, ContainerId container) {
  const std::size_t set = table_.set_of(digest);
  std::optional<WayTable::HookPlace> place = table_.find_hook(set, digest);
  if (!place) place = table_.free_hook_place(set);
  if (!place) {
    const int hook_ways = std::popcount(table_[set].hooks);
    const WayTable::WayMask free = table_.free_ways(set);
    if (free == 0 || hook_ways >= restored_hook_ways) return;
    place = {static_cast<unsigned>(std::countr_zero(free))};
    // Each way is given about the age that it would have had.
    const std::size_t age = static_cast<std::size_t>(hook_ways) * WayTable::hooks_per_way *
                            format::blocks_per_hook * ticks_per_turnover / WayTable::ways;
    table_.make_hook_way(set, place->way, {Holding::hooks, 0, static_cast<Tick>(now_ - age)});
  }
  table_.put_hook(set, *place, digest, container);
}

void RankedCache::erase_hook(std::uint64_t digest) {
  const std::size_t set = table_.set_of(digest);
  if (const std::optional<WayTable::HookPlace> place = table_.find_hook(set, digest))
    table_.put_hook(set, *place, 0, ContainerId{0});
}

// Sets fill unevenly, so it takes more hooks than there is room for to fill them.
std::size_t RankedCache::hooks_to_restore() const {
  return 2 * table_.sets() * restored_hook_ways * WayTable::hooks_per_way;
}

void RankedCache::advance_clock() {
  if (--until_tick_ == 0) {
    until_tick_ = look_ups_per_tick_;
    ++now_;
  }
  if (++look_ups_ % look_ups_per_census == 0) take_census();
  if (--until_revision_ == 0) {
    until_revision_ = look_ups_per_revision_;
    revise();
  }
}

// Sets take turns, and each stands for all the time since its last.
void RankedCache::take_census() {
  const std::size_t set = next_census_;
  next_census_ = set + 1 == table_.sets() ? 0 : set + 1;
  const float ticks =
      static_cast<float>(table_.sets() * look_ups_per_census) / static_cast<float>(look_ups_per_tick_);
  for (unsigned way = 0; way < WayTable::ways; ++way) {
    const Mark mark = table_[set].marks[way];
    if (mark.is_empty()) continue;
    if (is_watched(set)) earnings_.note_wait(group_of(mark), mark.age(now_), ticks);
    if (mark.age(now_) > Earnings::oldest_age)
      table_.set_mark(set, way,
                      {mark.holding(), mark.owner(), static_cast<Tick>(now_ - Earnings::oldest_age)});
  }
  for (Mark& ghost : table_.ghosts(set).marks) {
    if (ghost.is_empty()) continue;
    if (is_watched(set)) earnings_.note_wait(group_of(ghost), ghost.age(now_), ticks);
    if (ghost.age(now_) > Earnings::oldest_age) ghost = {};
  }
}

void RankedCache::revise() {
  const float turnovers = static_cast<float>(look_ups_per_revision_) / static_cast<float>(capacity());
  const float entry_memory = std::exp2(-std::min(turnovers / entry_half_life, most_halvings_per_revision));
  const float hook_memory = std::pow(entry_memory, entry_half_life / hook_half_life);
  const auto hook_gain = static_cast<float>((prefetched_hits_ + assumed_hook_gain) / (hook_hits_ + 1));
  for (std::size_t group = 0; group < groups_for(shape_.classes); ++group)
    group == hook_group ? earnings_.revise(group, hook_gain, hook_memory)
                        : earnings_.revise(group, 1, entry_memory);
  prefetched_hits_ *= static_cast<double>(hook_memory);
  hook_hits_ *= static_cast<double>(hook_memory);
}

}  // namespace slade
