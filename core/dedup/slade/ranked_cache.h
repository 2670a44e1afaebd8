#pragma once

#include <random>

#include "core/dedup/slade/earnings.h"
#include "core/dedup/slade/way_table.h"

namespace slade {

// Streams that behave alike are learnt about together.
using StreamClass = std::uint8_t;

// Entries, prefetched entries and hooks in one table, where whatever earns least gives way, and what
// would earn less still is refused.
class RankedCache {
 public:
  struct Shape {
    std::size_t sets = 0;
    std::size_t streams = 0;
    std::size_t classes = 0;
    // Without it, written fingerprints are not told apart by how often they have been hit.
    bool resists_scans = true;
    // A larger table learns from a sample of its sets, since a float cannot count much further.
    std::size_t most_watched_sets = 16'384;
  };

  struct Hit {
    BlockId id;
    Mark was;
  };

  explicit RankedCache(const Shape& shape);
  // What it takes besides its sets.
  static std::size_t fixed_bytes(std::size_t streams, std::size_t classes);
  [[nodiscard]] std::size_t memory_bytes() const;
  [[nodiscard]] std::size_t capacity() const { return table_.sets() * WayTable::ways; }
  [[nodiscard]] std::size_t owned_by(StreamIndex stream) const { return table_.owned_by(stream); }
  [[nodiscard]] std::uint64_t look_ups() const { return look_ups_; }
  [[nodiscard]] bool is_evicting() const { return margin_ > 0; }
  void open_last_way(bool is_open) { table_.open_last_way(is_open); }

  // It applies at once to all that the stream owns.
  void classify(StreamIndex stream, StreamClass kind);
  // Whether the stream's new fingerprints are worth about as much as what is being evicted, or more.
  [[nodiscard]] bool admits(StreamIndex stream) const {
    return is_near_margin({Holding::stored, stream, now_});
  }

  // Makes a use of these keys that follows soon faster.
  void warm(std::span<const CacheKey> keys) const;
  // A look-up, which advances the clock. A miss has a hole for its id, and the mark of its ghost, if any.
  Hit use(StreamIndex stream, const CacheKey& key);
  // The same, which changes nothing and knows no ghosts.
  [[nodiscard]] Hit peek(const CacheKey& key) const;
  void store(StreamIndex stream, const CacheKey& key, BlockId id);
  // Whether such fingerprints are worth enough more than what they would evict to be fetched.
  [[nodiscard]] bool repays_fetch(Holding holding) const;
  void add_prefetched(StreamIndex stream, const CacheKey& key, BlockId id, Holding holding);

  std::optional<ContainerId> use_hook(std::uint64_t digest);
  // A hook that is known keeps its container, since the first copy of some data has the most neighbours.
  // A stream that is not admitted seldom displaces another hook, so data that never recurs flushes them
  // slowly.
  void add_hook(StreamIndex stream, std::uint64_t digest, ContainerId container);
  // For hooks that are offered from newest to oldest: it takes only free room, and the last offer wins.
  void restore_hook(std::uint64_t digest, ContainerId container);
  void erase_hook(std::uint64_t digest);
  [[nodiscard]] std::size_t hooks_to_restore() const;

 private:
  struct Victim {
    unsigned way = 0;
    Earnings::Worth worth = 0;
  };

  [[nodiscard]] std::size_t group_of(Mark mark) const { return groups_[mark.kind()]; }
  [[nodiscard]] Earnings::Worth worth_of(Mark mark) const {
    return earnings_.worth(group_of(mark), mark.age(now_));
  }
  [[nodiscard]] bool is_watched(std::size_t set) const { return (set & unwatched_bits_) == 0; }
  void note_hit(std::size_t set, Mark mark) {
    if (is_watched(set)) earnings_.note_hit(group_of(mark), mark.age(now_));
  }
  [[nodiscard]] bool is_near_margin(Mark mark) const;
  Victim least_among(std::size_t set, WayTable::WayMask ways);
  std::optional<unsigned> make_room(std::size_t set, Mark newcomer);
  void add(std::size_t set, const CacheKey& key, BlockId id, Mark mark);
  Holding after_hit(Holding holding);

  void leave_ghost(std::size_t set, std::uint64_t digest, Mark mark);
  Mark* ghost_of(std::size_t set, std::uint64_t digest);

  void advance_clock();
  void take_census();
  void revise();

  const Shape shape_;
  WayTable table_;
  Earnings earnings_;
  std::vector<std::uint8_t> groups_;  // by the kind of a mark
  std::minstd_rand random_;

  const std::size_t unwatched_bits_;
  const std::size_t look_ups_per_tick_;
  const std::size_t look_ups_per_revision_;
  std::uint64_t look_ups_ = 0;
  std::size_t until_tick_;
  std::size_t until_revision_;
  Tick now_ = 0;
  std::size_t next_census_ = 0;

  // The usual worth of the least in a set, or 0 while sets have room.
  float margin_ = 0;
  std::uint32_t refusals_ = 0;
  std::uint32_t searches_ = 0;
  // Their ratio is what a hit on a hook gains. They fade.
  double prefetched_hits_ = 0;
  double hook_hits_ = 0;
};

}  // namespace slade
