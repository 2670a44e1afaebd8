#include "core/dedup/policies/hook_table.h"

#include <algorithm>
#include <cstdlib>
#include <new>

namespace slade {
namespace {

// The other 42 bits hold 2^39 containers: 2 EiB, written over a pool's life.
constexpr unsigned tag_bits = 22;
constexpr std::uint64_t tag_mask = (std::uint64_t{1} << tag_bits) - 1;
constexpr std::uint64_t slots_per_eighth = container_slots / 8;

std::uint64_t entry_for(std::uint64_t digest, BlockId id) {
  return id.packed() / slots_per_eighth << tag_bits | (digest & tag_mask);
}

// The way that has the hook, or else the first empty one, or else the end.
auto search(std::span<std::uint64_t> set, std::uint64_t digest) {
  return std::find_if(set.begin(), set.end(), [digest](std::uint64_t entry) {
    return entry == 0 || ((entry ^ digest) & tag_mask) == 0;
  });
}

}  // namespace

HookTable::HookTable(std::size_t budget_bytes)
    : sets_(std::clamp<std::size_t>(budget_bytes / sizeof(std::uint64_t) / ways, 1, UINT32_MAX)),
      entries_(static_cast<std::uint64_t*>(std::calloc(capacity(), sizeof(std::uint64_t))), std::free) {
  if (!entries_) throw std::bad_alloc();
}

std::span<std::uint64_t> HookTable::set_of(std::uint64_t digest) const {
  return {entries_.get() + ((digest >> 32) * sets_ >> 32) * ways, ways};
}

std::optional<BlockId> HookTable::find(std::uint64_t digest) {
  const std::span<std::uint64_t> set = set_of(digest);
  const auto way = search(set, digest);
  if (way == set.end() || *way == 0) return std::nullopt;
  std::rotate(set.begin(), way, way + 1);
  return BlockId((set.front() >> tag_bits) * slots_per_eighth);
}

void HookTable::add(std::uint64_t digest, BlockId id, bool may_evict) {
  const std::span<std::uint64_t> set = set_of(digest);
  auto way = search(set, digest);
  if (way == set.end() ? !may_evict : *way != 0) return;
  if (way == set.end()) --way;
  *way = entry_for(digest, id);
  std::rotate(set.begin(), way, way + 1);
}

void HookTable::restore(std::uint64_t digest, BlockId id) {
  const std::span<std::uint64_t> set = set_of(digest);
  if (const auto way = search(set, digest); way != set.end()) *way = entry_for(digest, id);
}

void HookTable::erase(std::uint64_t digest) {
  const std::span<std::uint64_t> set = set_of(digest);
  const auto way = search(set, digest);
  if (way == set.end()) return;
  *way = 0;
  std::rotate(way, way + 1, set.end());
}

}  // namespace slade
