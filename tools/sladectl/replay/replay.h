#pragma once

#include <optional>
#include <string>
#include <vector>

#include "core/format/records.h"

namespace slade::ctl {

struct ReplayOptions {
  std::vector<std::string> traces;
  // None means all.
  std::vector<std::string> policies;
  std::size_t cache_bytes = 0;
  std::optional<std::uint32_t> threshold;
  // "capped", "plain", or "own" for each policy's own. Empty gives all of them the first policy's own.
  std::string rule;
  format::Medium medium = format::Medium::ssd;
  bool json = false;
};

// Runs the traces, one stream each and merged by time, through each policy, and prints what they found.
void replay(const ReplayOptions& options);

}  // namespace slade::ctl
