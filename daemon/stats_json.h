#pragma once

#include <nlohmann/json_fwd.hpp>

#include "daemon/health.h"

namespace slade {

// What an operator chose for a volume or a snapshot.
nlohmann::ordered_json settings_json(const format::VolumeRecord& record);

// The parts of the document that `sladectl stats --json` prints. Keys are only ever added.
nlohmann::ordered_json pool_json(const Health& health);
nlohmann::ordered_json volume_json(const PoolStats::VolumeStats& stats, std::uint64_t now);  // or a snapshot
nlohmann::ordered_json device_json(const PoolStats::DeviceStats& stats);

// JSON on one line, whatever bytes its texts hold.
std::string as_line(const nlohmann::ordered_json& value);

// Gives that document to `write` in small pieces. Without `lists_volumes`, it has neither volumes nor
// snapshots.
void write_stats(const Pool& pool, const Health& health, bool lists_volumes,
                 const std::function<void(std::string_view)>& write);

}  // namespace slade
