#pragma once

#include <nlohmann/json_fwd.hpp>

#include "post-process/worker.h"

namespace slade {

// The document that `sladectl stats --json` prints. Keys are only ever added.
nlohmann::ordered_json stats_json(const PoolStats& stats, const post::Worker::Status& background);

}  // namespace slade
