#include "core/check/audits.h"
#include "core/format/deltas.h"
#include "core/format/label.h"

namespace slade::check {
namespace {

void expect_zones(Ledger& ledger, std::uint32_t device, const RangeSet& used, const std::string& path) {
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

}  // namespace

void audit_allocation(Ledger& ledger, const Census& census, const DeviceSet& devices, Derived& derived) {
  const std::vector<DeviceSet::Member>& members = devices.members();
  std::vector<RangeSet> used(members.size());
  for (const auto& [id, entry] : census.containers()) {
    for (const Extent& extent : entry.record.space()) {
      if (extent.device >= members.size() || extent.first < format::label_blocks ||
          extent.end() > members[extent.device].record.blocks) {
        ledger.report().losses.add(fmt::format("container {} claims space that no device has", raw(id)));
        continue;
      }
      RangeSet& taken = used[extent.device];
      const std::uint64_t before = taken.size();
      taken.erase({extent.first, extent.blocks});
      if (taken.size() < before) {
        ledger.report().losses.add(fmt::format(
            "container {} shares {} blocks of device {} with an older one; scrub shows whose data they hold",
            raw(id), before - taken.size(), members[extent.device].device->path()));
      }
      taken.insert({extent.first, extent.blocks});
    }
  }
  derived.pool.used_blocks.clear();
  for (std::uint32_t device = 0; device < members.size(); ++device) {
    expect_zones(ledger, device, used[device], members[device].device->path());
    derived.pool.used_blocks.push_back(used[device].size());
  }
}

}  // namespace slade::check
