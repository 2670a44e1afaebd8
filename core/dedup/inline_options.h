#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace slade {

// The parts of the default policy. They are switched off only to measure what each adds.
struct SladeParts {
  bool estimate = true;
  bool prefetching = true;
  bool scan_resistance = true;
};

struct CacheTuning {
  // The share of its blocks from which a stream's locality is estimated: above 0, and at most 1.
  double locality_sample = 0.15;
  // Zero-Chunk makes one block in this many a hook.
  std::uint32_t zero_chunk_sampling = 64;
  SladeParts parts{};
};

struct InlineOptions {
  std::string policy = "slade";
  // The shortest run of duplicates, in blocks, that is removed inline. None means adaptive.
  std::optional<std::uint32_t> threshold;
  CacheTuning tuning{};
};

// Reads "adaptive" or a number of blocks.
std::optional<std::uint32_t> parse_threshold(std::string_view text);

}  // namespace slade
