#include "core/dedup/slade/way_table.h"

#include <sys/mman.h>

#include <cstdlib>
#include <cstring>
#include <new>

#ifdef __SSE2__
#include <emmintrin.h>
#endif

namespace slade {
namespace {

static_assert(std::endian::native == std::endian::little);

constexpr std::size_t huge_page_bytes = 2 * mib;

// A way holds a key without its first byte and then an id, or else hooks.
constexpr std::size_t key_rest_bytes = sizeof(CacheKey) - 1;
constexpr std::size_t id_bytes = WayTable::way_bytes - key_rest_bytes;
constexpr std::size_t hook_bytes = WayTable::way_bytes / WayTable::hooks_per_way;
constexpr unsigned hook_tag_bits = 18;
constexpr std::uint64_t hook_tag_mask = (std::uint64_t{1} << hook_tag_bits) - 1;

const std::byte* rest_of(const CacheKey& key) {
  return std::as_bytes(std::span(key.words)).data() + 1;
}

std::uint64_t read_number(const std::byte* from, std::size_t bytes) {
  std::uint64_t number = 0;
  std::memcpy(&number, from, bytes);
  return number;
}

// The first 8 bytes of the two overlap by one.
bool holds_key(const std::byte* way, const CacheKey& key) {
  return ((read_number(way, 8) ^ read_number(rest_of(key), 8)) | (read_number(way + 7, 8) ^ key.words[1]) |
          (read_number(way + 15, 8) ^ key.words[2]) | (read_number(way + 23, 8) ^ key.words[3])) == 0;
}

// One bit for each byte that equals `tag`.
WayTable::WayMask ways_with(const std::array<std::uint8_t, WayTable::ways>& tags, std::uint8_t tag) {
  WayTable::WayMask mask = 0;
#ifdef __SSE2__
  for (unsigned first = 0; first < tags.size(); first += sizeof(__m128i)) {
    __m128i some;
    std::memcpy(&some, &tags[first], sizeof some);
    const int equal = _mm_movemask_epi8(_mm_cmpeq_epi8(some, _mm_set1_epi8(static_cast<char>(tag))));
    mask |= static_cast<WayTable::WayMask>(equal) << first;
  }
#else
  constexpr std::uint64_t ones = 0x0101010101010101;
  for (unsigned first = 0; first < tags.size(); first += 8) {
    std::uint64_t word = 0;
    std::memcpy(&word, &tags[first], sizeof word);
    word ^= ones * tag;
    const std::uint64_t zeros = ~(((word & ones * 0x7f) + ones * 0x7f) | word) >> 7 & ones;
    mask |= static_cast<WayTable::WayMask>(zeros * 0x0102040810204080 >> 56) << first;
  }
#endif
  return mask;
}

}  // namespace

// Huge pages spare a look-up in a large table most of its time. They are welcome, not needed.
WayTable::Memory WayTable::allocate(std::size_t bytes) {
  Memory memory(static_cast<std::byte*>(std::calloc(bytes, 1)), std::free);
  if (!memory) throw std::bad_alloc();
  void* first = memory.get();
  if (std::align(huge_page_bytes, huge_page_bytes, first, bytes) != nullptr)
    madvise(first, bytes / huge_page_bytes * huge_page_bytes, MADV_HUGEPAGE);
  return memory;
}

WayTable::WayTable(std::size_t sets, std::size_t owners)
    : set_count_(sets),
      memory_(allocate(sets * (set_bytes - way_bytes))),
      sets_(reinterpret_cast<Set*>(memory_.get())),
      owned_(owners) {
  for (unsigned way = 0; way + 1 < ways; ++way)
    contents_[way] = memory_.get() + sets * (sizeof(Set) + way * way_bytes);
}

void WayTable::open_last_way(bool is_open) {
  if (is_open == (last_way_ != nullptr)) return;
  for (std::size_t set = 0; !is_open && set < set_count_; ++set) set_mark(set, ways - 1, {});
  last_way_ = is_open ? allocate(set_count_ * way_bytes) : Memory(nullptr, std::free);
  contents_.back() = last_way_.get();
}

void WayTable::warm_matches(std::size_t set, std::uint64_t digest) const {
  const Set& in = sets_[set];
  for (WayMask left = ways_with(in.tags, static_cast<std::uint8_t>(digest)) & in.entries; left != 0;
       left &= left - 1) {
    const std::byte* way = contents(set, static_cast<unsigned>(std::countr_zero(left)));
    __builtin_prefetch(way);
    __builtin_prefetch(way + way_bytes - 1);
  }
}

unsigned WayTable::search(std::size_t set, const CacheKey& key) const {
  const Set& in = (*this)[set];
  for (WayMask left = ways_with(in.tags, static_cast<std::uint8_t>(key.digest())) & in.entries; left != 0;
       left &= left - 1) {
    const auto way = static_cast<unsigned>(std::countr_zero(left));
    if (holds_key(contents(set, way), key)) return way;
  }
  return ways;
}

BlockId WayTable::id(std::size_t set, unsigned way) const {
  return BlockId(read_number(contents(set, way) + way_bytes - 8, 8) >> 8 * (8 - id_bytes));
}

std::uint64_t WayTable::digest(std::size_t set, unsigned way) const {
  return read_number(contents(set, way), 8) << 8 | (*this)[set].tags[way];
}

void WayTable::put(std::size_t set, unsigned way, const CacheKey& key, BlockId id, Mark mark) {
  const std::uint64_t packed = id.packed();
  sets_[set].tags[way] = static_cast<std::uint8_t>(key.digest());
  std::memcpy(contents(set, way), rest_of(key), key_rest_bytes);
  std::memcpy(contents(set, way) + key_rest_bytes, &packed, id_bytes);
  set_mark(set, way, mark);
}

void WayTable::make_hook_way(std::size_t set, unsigned way, Mark mark) {
  std::memset(contents(set, way), 0, way_bytes);
  set_mark(set, way, mark);
}

void WayTable::set_mark(std::size_t set, unsigned way, Mark mark) {
  Set& in = sets_[set];
  const WayMask bit = WayMask{1} << way;
  if ((in.entries & bit) != 0) --owned_[in.marks[way].owner()];
  if (!in.marks[way].is_empty()) --used_ways_;
  in.entries &= ~bit;
  in.hooks &= ~bit;
  in.marks[way] = mark;
  if (mark.is_empty()) return;
  ++used_ways_;
  if (mark.holding() == Holding::hooks) {
    in.hooks |= bit;
  } else {
    in.entries |= bit;
    ++owned_[mark.owner()];
  }
}

std::uint64_t WayTable::hook_bits(std::size_t set, HookPlace place) const {
  return read_number(contents(set, place.way) + place.index * hook_bytes, 8) << 8 >> 8;
}

template <typename Test>
std::optional<WayTable::HookPlace> WayTable::search_hooks(std::size_t set, Test is_wanted) const {
  for (WayMask left = (*this)[set].hooks; left != 0; left &= left - 1) {
    for (HookPlace place{static_cast<unsigned>(std::countr_zero(left))}; place.index < hooks_per_way;
         ++place.index) {
      if (is_wanted(hook_bits(set, place))) return place;
    }
  }
  return std::nullopt;
}

std::optional<WayTable::HookPlace> WayTable::find_hook(std::size_t set, std::uint64_t digest) const {
  return search_hooks(set, [digest](std::uint64_t bits) {
    return bits > hook_tag_mask && ((bits ^ digest) & hook_tag_mask) == 0;
  });
}

std::optional<WayTable::HookPlace> WayTable::free_hook_place(std::size_t set) const {
  return search_hooks(set, [](std::uint64_t bits) { return bits <= hook_tag_mask; });
}

ContainerId WayTable::container(std::size_t set, HookPlace place) const {
  return ContainerId{hook_bits(set, place) >> hook_tag_bits};
}

void WayTable::put_hook(std::size_t set, HookPlace place, std::uint64_t digest, ContainerId container) {
  const std::uint64_t bits = raw(container) << hook_tag_bits | (digest & hook_tag_mask);
  std::memcpy(contents(set, place.way) + place.index * hook_bytes, &bits, hook_bytes);
}

std::size_t WayTable::memory_bytes() const {
  return fixed_bytes(owned_.size()) + set_count_ * sizeof(Set) + used_ways_ * way_bytes;
}

}  // namespace slade
