#pragma once

#include <nlohmann/json_fwd.hpp>

namespace slade {

struct PoolStats;

// The document that `sladectl stats --json` prints. Keys are only ever added.
nlohmann::ordered_json stats_json(const PoolStats& stats);

}  // namespace slade
