#include "daemon/stats_json.h"

#include <nlohmann/json.hpp>

#include "core/pool.h"

namespace slade {
namespace {

using Json = nlohmann::ordered_json;

void add_usage(Json& to, const format::Usage& usage) {
  to["logical_blocks"] = usage.logical;
  to["stored_blocks"] = usage.stored;
  to["pending_blocks"] = usage.pending;
  to["written_blocks"] = usage.written;
  to["zero_blocks"] = usage.zero;
  to["inline_deduplicated_blocks"] = usage.inline_deduplicated;
  to["post_deduplicated_blocks"] = usage.post_deduplicated;
}

Json volume_json(const PoolStats::VolumeStats& stats) {
  Json volume;
  volume["name"] = stats.record.name;
  volume["size_bytes"] = stats.record.size_bytes;
  volume["domain"] = stats.record.domain_name;
  volume["connections"] = stats.clients;
  add_usage(volume, stats.usage);
  volume["read_errors"] = stats.read_errors.count;
  volume["last_read_error"] = stats.read_errors.count > 0 ? Json(stats.read_errors.last_cause) : Json();
  const InlineStats& phase = stats.inline_phase;
  volume["locality"] = phase.view.locality ? Json(*phase.view.locality) : Json();
  volume["cache_share"] = phase.view.cache_share;
  volume["hit_rate"] = phase.hit_rate ? Json(*phase.hit_rate) : Json();
  volume["threshold"] = phase.threshold;
  volume["admitted"] = phase.view.is_admitted;
  return volume;
}

}  // namespace

Json stats_json(const PoolStats& stats) {
  Json pool;
  add_usage(pool, stats.usage);
  pool["used_bytes"] = stats.used_bytes;
  pool["free_bytes"] = stats.capacity_bytes - std::min(stats.used_bytes, stats.capacity_bytes);
  pool["capacity_bytes"] = stats.capacity_bytes;
  pool["metadata_bytes"] = stats.metadata_bytes;
  pool["inline_policy"] = stats.inline_policy;
  pool["inline_cache_bytes"] = stats.inline_cache_bytes;
  pool["inline_cache_used_bytes"] = stats.inline_cache_used_bytes;
  pool["deleting_volumes"] = stats.deletions_under_way;
  pool["damaged_blocks"] = stats.usage.damaged;
  pool["space_warning"] = stats.space_warning ? Json(*stats.space_warning) : Json();
  pool["read_only"] = stats.failure.has_value();
  pool["read_only_reason"] = stats.failure ? Json(*stats.failure) : Json();

  Json volumes = Json::array();
  for (const PoolStats::VolumeStats& volume : stats.volumes) volumes.push_back(volume_json(volume));
  return {{"pool", pool}, {"volumes", volumes}};
}

}  // namespace slade
