#pragma once

#include <span>
#include <vector>

#include "core/format/records.h"

// When a volume needs a snapshot, and which it no longer needs. Periods are those of the calendar in UTC, and
// weeks begin on Monday. `history` has the volume's snapshots in the order in which they were taken.
namespace slade::replication {

// Whether the last scheduled snapshot is of another period than `now`, for any length that is kept.
bool is_snapshot_due(const format::VolumeRecord& volume, std::span<const format::VolumeRecord> history,
                     std::uint64_t now);

// The places in `history` of those that the rules do not keep. They count snapshots and not days, so neither
// a long stop nor a wrong clock can cost more than one for each that is taken.
std::vector<std::size_t> find_expired(const format::VolumeRecord& volume,
                                      std::span<const format::VolumeRecord> history);

}  // namespace slade::replication
