#pragma once

#include <cstdint>
#include <optional>

#include "core/format/frames.h"

namespace slade::post {

// When background work runs without being asked.
enum class Schedule {
  idle,    // within a budget, which leaves guests what they need
  always,  // at full speed
  manual,  // never
};

struct Options {
  Schedule schedule = Schedule::idle;
  format::Compression compression = format::Compression::zstd;
  // Shorter runs of duplicates are left in place. None means 1 on SSDs and 4 on hard disks.
  std::optional<std::uint32_t> min_run{};
  // None means one. The daemon chooses by the cores.
  std::optional<unsigned> workers{};
};

}  // namespace slade::post
