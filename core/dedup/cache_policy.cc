#include "core/dedup/cache_policy.h"

#include <algorithm>

#include "core/base/error.h"
#include "core/base/text.h"
#include "core/dedup/policies/policies.h"

namespace slade {
namespace {

// A stream's state then takes about 2 % of the budget, at most.
constexpr std::size_t budget_bytes_per_stream = 8 * kib;

}  // namespace

std::size_t CachePolicy::streams_for(std::size_t budget_bytes) {
  return std::clamp<std::size_t>(budget_bytes / budget_bytes_per_stream, 8, 4096);
}

std::span<const std::string_view> cache_policy_names() {
  static constexpr std::array<std::string_view, 9> names{"slade", "tle-lru", "tlc-lru", "zero-chunk", "lru",
                                                         "lfu",   "arc",     "lirs",    "none"};
  return names;
}

std::unique_ptr<CachePolicy> make_cache_policy(std::string_view name, std::size_t budget_bytes,
                                               const CacheTuning& tuning) {
  if (name == "none") return nullptr;
  if (budget_bytes < least_cache_bytes) {
    throw Error(EINVAL, "the fingerprint cache needs at least {}, not {}; the policy \"none\" turns it off",
                format_size(least_cache_bytes), format_size(budget_bytes));
  }
  if (name == "slade") return make_slade_policy(budget_bytes, tuning);
  if (name == "tle-lru") return make_tle_lru_policy(budget_bytes, tuning);
  if (name == "tlc-lru") return make_tlc_lru_policy(budget_bytes);
  if (name == "zero-chunk") return make_zero_chunk_policy(budget_bytes, tuning);
  if (name == "lru") return make_lru_policy(budget_bytes);
  if (name == "lfu") return make_lfu_policy(budget_bytes);
  if (name == "arc") return make_arc_policy(budget_bytes);
  if (name == "lirs") return make_lirs_policy(budget_bytes);
  throw Error(EINVAL, "\"{}\" is not a cache policy", printable(name));
}

}  // namespace slade
