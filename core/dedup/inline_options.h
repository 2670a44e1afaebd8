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

// What is added to the threshold in judging a run of duplicates.
enum class RunRuleKind {
  // Nothing, as in the papers.
  plain,
  // An adaptive threshold has a cap that suits the medium, and a run that covers a whole request is taken.
  capped,
};

struct InlineOptions {
  std::string policy = "slade";
  // The shortest run of duplicates, in blocks, that is removed inline. None means adaptive.
  std::optional<std::uint32_t> threshold;
  CacheTuning tuning{};
  // None means the policy's own. Only comparisons of policies choose another.
  std::optional<RunRuleKind> run_rule{};
};

RunRuleKind own_run_rule(std::string_view policy);

// Reads "adaptive" or a number of blocks.
std::optional<std::uint32_t> parse_threshold(std::string_view text);

}  // namespace slade
