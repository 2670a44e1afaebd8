#pragma once

#include <string>
#include <vector>

#include "core/pool.h"
#include "post-process/worker.h"

namespace slade {

// Sentences for an operator. A pool with a problem needs attention now.
struct Health {
  std::vector<std::string> problems;
  std::vector<std::string> warnings;
};

Health health_of(const PoolStats& stats, const post::Worker::Status& background);

}  // namespace slade
