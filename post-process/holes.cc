#include "post-process/holes.h"

#include "core/format/amendments.h"
#include "core/format/label.h"

namespace slade::post {
namespace {

using format::label_blocks;
using format::zone_blocks;

constexpr DeviceId only_device{0};

// Visits each run of used blocks from `first` on, with the hole before it, which may be empty.
void for_each_used_run(const Metadata& metadata, std::uint64_t first,
                       const std::function<bool(Extent hole, Extent used)>& visit) {
  std::uint64_t free_from = std::max(first, label_blocks);
  const auto visit_used = [&](std::uint64_t start, std::uint64_t end) {
    start = std::max(start, free_from);
    if (start >= end) return true;
    const std::uint64_t hole = std::max(free_from, start - (start - label_blocks) % container_slots);
    free_from = end;
    return visit({only_device, hole, start - hole}, {only_device, start, end - start});
  };
  const std::uint64_t first_zone = format::number_in_key(format::zone_key(only_device, first / zone_blocks));
  metadata.scan(format::Table::zone, first_zone, [&](std::uint64_t number, std::string_view record) {
    const auto [device, zone] = format::zone_in(number);
    if (device != only_device) return false;
    const std::uint64_t base = zone * zone_blocks;
    std::uint64_t used_from = base;
    for (const format::ZoneChange& free : format::free_runs(record)) {
      if (!visit_used(used_from, base + free.first)) return false;
      used_from = base + free.first + free.blocks;
    }
    return visit_used(used_from, base + zone_blocks);
  });
}

}  // namespace

void for_each_hole(const Metadata& metadata, std::uint64_t first, std::uint64_t end,
                   const std::function<bool(Extent)>& visit) {
  for_each_used_run(metadata, first, [&](Extent hole, Extent /*used*/) {
    return hole.end() <= end && (hole.blocks == 0 || visit(hole));
  });
}

Packing plan_packing(const Metadata& metadata) {
  Packing packing;
  std::uint64_t used_above = 0;
  for_each_used_run(metadata, 0, [&](Extent hole, Extent used) {
    packing.all_holes += hole.blocks;
    used_above += used.blocks;
    return true;
  });
  for_each_used_run(metadata, 0, [&](Extent hole, Extent used) {
    packing.holes_below += hole.blocks;
    const std::uint64_t staying =
        std::min(used.blocks, used_above - std::min(used_above, packing.holes_below));
    packing.boundary = used.first + staying;
    used_above -= staying;
    return used_above > packing.holes_below;
  });
  return packing;
}

}  // namespace slade::post
