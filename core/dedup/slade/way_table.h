#pragma once

#include <array>
#include <bit>
#include <memory>
#include <optional>
#include <vector>

#include "core/dedup/slade/mark.h"

namespace slade {

// The default policy's memory: sets of 32 ways, each of which holds one whole key or five hooks. A key's
// digest chooses its set, so there are no pointers, and an entry takes 42 bytes. Most of the memory is
// touched only as it fills.
class WayTable {
 public:
  static constexpr unsigned ways = 32;
  // One bit for each way of a set.
  using WayMask = std::uint32_t;

  // What is left of a key that was evicted or refused, to learn whether keeping it would have paid.
  struct Ghosts {
    static constexpr unsigned count = 8;
    std::array<Mark, count> marks;
    std::array<std::uint16_t, count> tags;
  };

  struct Set {
    std::array<std::uint8_t, ways> tags;  // the first byte of each key
    WayMask entries;
    WayMask hooks;
    std::array<Mark, ways> marks;
    Ghosts ghosts;
  };

  // A hook's place in its set.
  struct HookPlace {
    unsigned way = 0;
    unsigned index = 0;
  };

  static constexpr unsigned hooks_per_way = 5;
  static constexpr std::size_t way_bytes = 37;
  static constexpr std::size_t set_bytes = sizeof(Set) + ways * way_bytes;

  // The last way starts closed.
  WayTable(std::size_t sets, std::size_t owners);
  static std::size_t fixed_bytes(std::size_t owners) { return owners * sizeof(std::uint32_t); }
  // Ids are kept in 48 bits, which last for 2^38 containers. Later blocks cannot be cached.
  static bool can_hold(BlockId id) { return id.packed() >> 48 == 0; }

  [[nodiscard]] std::size_t sets() const { return set_count_; }
  [[nodiscard]] std::size_t set_of(std::uint64_t digest) const { return (digest >> 32) * set_count_ >> 32; }
  const Set& operator[](std::size_t set) const { return sets_[set]; }
  // Starts to load a set into the processor's cache.
  void warm(std::size_t set) const {
    for (std::size_t at = 0; at < offsetof(Set, ghosts) + 63; at += 64)
      __builtin_prefetch(std::as_bytes(std::span(&(*this)[set], 1)).data() + at);
  }
  // The same for the ways of a warm set that may hold a key.
  void warm_matches(std::size_t set, std::uint64_t digest) const;
  Ghosts& ghosts(std::size_t set) { return sets_[set].ghosts; }
  [[nodiscard]] WayMask open_ways() const { return last_way_ ? ~WayMask{0} : ~WayMask{0} >> 1; }
  [[nodiscard]] WayMask free_ways(std::size_t set) const {
    return open_ways() & ~((*this)[set].entries | (*this)[set].hooks);
  }
  // Closing the last way drops what it holds, and frees its memory.
  void open_last_way(bool is_open);

  // All 256 bits are compared.
  [[nodiscard]] std::optional<unsigned> find(std::size_t set, const CacheKey& key) const {
    const unsigned way = search(set, key);
    return way < ways ? std::optional(way) : std::nullopt;
  }
  [[nodiscard]] BlockId id(std::size_t set, unsigned way) const;
  [[nodiscard]] std::uint64_t digest(std::size_t set, unsigned way) const;
  // These two replace whatever the way held.
  void put(std::size_t set, unsigned way, const CacheKey& key, BlockId id, Mark mark);
  void make_hook_way(std::size_t set, unsigned way, Mark mark);
  void set_mark(std::size_t set, unsigned way, Mark mark);

  // A hook is known by 18 bits besides its set. A wrong answer costs only a useless prefetch.
  [[nodiscard]] std::optional<HookPlace> find_hook(std::size_t set, std::uint64_t digest) const;
  [[nodiscard]] std::optional<HookPlace> free_hook_place(std::size_t set) const;
  [[nodiscard]] ContainerId container(std::size_t set, HookPlace place) const;
  // Container 0 frees the place.
  void put_hook(std::size_t set, HookPlace place, std::uint64_t digest, ContainerId container);

  // Counts the entries that the stream wrote or hit, and those that were prefetched for it.
  [[nodiscard]] std::size_t owned_by(StreamIndex owner) const { return owned_[owner]; }
  [[nodiscard]] std::size_t memory_bytes() const;

 private:
  using Memory = std::unique_ptr<std::byte, void (*)(void*)>;

  // Zeroed, and left untouched.
  static Memory allocate(std::size_t bytes);
  [[nodiscard]] std::byte* contents(std::size_t set, unsigned way) const {
    return contents_[way] + set * way_bytes;
  }
  // `ways` if it is not there. GCC returns an optional through memory, which costs more than the search.
  [[nodiscard]] unsigned search(std::size_t set, const CacheKey& key) const;
  [[nodiscard]] std::uint64_t hook_bits(std::size_t set, HookPlace place) const;
  template <typename Test>
  std::optional<HookPlace> search_hooks(std::size_t set, Test is_wanted) const;

  std::size_t set_count_;
  Memory memory_;
  Memory last_way_{nullptr, nullptr};
  Set* sets_;
  // By way and then by set, because low ways fill first.
  std::array<std::byte*, ways> contents_{};
  std::vector<std::uint32_t> owned_;
  std::size_t used_ways_ = 0;
};

}  // namespace slade
