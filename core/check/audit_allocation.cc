#include "core/check/audits.h"
#include "core/format/amendments.h"
#include "core/format/label.h"

namespace slade::check {
namespace {

void expect_zones(Ledger& ledger, DeviceId device, const RangeSet& used, const std::string& path) {
  std::map<std::uint64_t, std::string> changes;
  for (const auto& [first, count] : used.runs()) {
    format::for_each_zone({device, first, count},
                          [&](std::uint64_t zone, std::uint64_t start, std::uint64_t blocks) {
                            changes[zone] += format::encode_zone_change({start, blocks, true});
                          });
  }
  for (auto& [zone, pieces] : changes) {
    ledger.expect(format::zone_key(device, zone), format::fold_record(format::Table::zone, std::move(pieces)),
                  fmt::format("the allocation of zone {} of device {}", zone, path));
  }
}

bool is_on_a_device(const Extent& extent, const std::vector<DeviceMember>& members) {
  return raw(extent.device) < members.size() && extent.first >= format::label_blocks &&
         extent.end() <= members[raw(extent.device)].record.blocks;
}

// A copy container is disposable, so one that is at odds with anything else is simply not kept.
void keep_read_copies(Ledger& ledger, const std::vector<DeviceMember>& members, std::vector<RangeSet>& used,
                      Derived& derived) {
  ledger.salvage(format::Table::read_copy, [&](std::uint64_t id, std::optional<std::string_view> /*value*/) {
    const std::string key = format::key(format::Table::read_copy, id);
    const std::optional<format::ReadCopyRecord> record = ledger.read(key, format::decode_read_copy);
    if (!record) return;
    std::size_t taken = 0;
    for (; taken < record->extents.size(); ++taken) {
      const Extent& extent = record->extents[taken];
      if (!is_on_a_device(extent, members) ||
          used[raw(extent.device)].overlaps({extent.first, extent.blocks}))
        break;
      used[raw(extent.device)].insert({extent.first, extent.blocks});
    }
    if (taken < record->extents.size()) {
      for (const Extent& extent : std::span(record->extents).first(taken))
        used[raw(extent.device)].erase({extent.first, extent.blocks});
      return;
    }
    ledger.keep(key, format::encode(*record));
    derived.pool.last_container = std::max(derived.pool.last_container, id);
    // An id that a copy names must never be given to other contents.
    for (const BlockId original : record->originals)
      derived.pool.last_container = std::max(derived.pool.last_container, raw(original.container()));
  });
}

}  // namespace

void audit_allocation(Ledger& ledger, const Census& census, const DeviceSet& devices, Derived& derived) {
  const std::vector<DeviceMember>& members = devices.members();
  std::vector<RangeSet> used(members.size());
  for (const auto& [id, entry] : census.containers()) {
    for (const Extent& extent : entry.record.space()) {
      if (!is_on_a_device(extent, members)) {
        ledger.report().losses.add(fmt::format("container {} claims space that no device has", raw(id)));
        continue;
      }
      RangeSet& taken = used[raw(extent.device)];
      const std::uint64_t before = taken.size();
      taken.erase({extent.first, extent.blocks});
      if (taken.size() < before) {
        ledger.report().losses.add(fmt::format(
            "container {} shares {} blocks of device {} with an older one; scrub shows whose data they hold",
            raw(id), before - taken.size(), members[raw(extent.device)].device->path()));
      }
      taken.insert({extent.first, extent.blocks});
    }
  }
  keep_read_copies(ledger, members, used, derived);

  derived.pool.used_blocks.clear();
  for (const DeviceId device : IdRange<DeviceId>(members.size())) {
    expect_zones(ledger, device, used[raw(device)], members[raw(device)].device->path());
    derived.pool.used_blocks.push_back(used[raw(device)].size());
  }
}

}  // namespace slade::check
