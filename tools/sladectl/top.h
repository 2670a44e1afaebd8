#pragma once

#include <filesystem>
#include <optional>

namespace slade::ctl {

struct TopOptions {
  double interval_seconds = 1;
  std::optional<unsigned> screens;
};

// Shows each volume's rates over the last interval, the busiest first.
void show_top(const std::filesystem::path& pool, const TopOptions& options);

}  // namespace slade::ctl
