#pragma once

#include <nlohmann/json_fwd.hpp>

#include "post-process/worker.h"

namespace slade {

// What an operator chose for a volume or a snapshot.
nlohmann::ordered_json settings_json(const format::VolumeRecord& record);

// The document that `sladectl stats --json` prints. Keys are only ever added.
nlohmann::ordered_json stats_json(const PoolStats& stats, const post::Worker::Status& background);

}  // namespace slade
