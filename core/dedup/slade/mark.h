#pragma once

#include <cstdint>

#include "core/dedup/cache_key.h"

namespace slade {

// What a way of the default policy's table holds, and how it came there.
enum class Holding : std::uint8_t {
  nothing,
  // A fingerprint that a stream wrote.
  stored,
  hit_once,
  hit_again,
  hit_often,
  // A prefetched fingerprint that has not been hit yet, by where it lay from the hook.
  just_after,
  after,
  far_after,
  just_before,
  far_before,
  // The same, from a container that was fetched because the one before it was used to its end.
  guessed,
  // A few hooks.
  hooks,
};

// The cache's clock, which counts look-ups coarsely and wraps.
using Tick = std::uint16_t;

// All that eviction knows of a way.
class Mark {
 public:
  static constexpr std::size_t most_owners = 4096;
  static constexpr std::size_t kinds_per_owner = 16;

  Mark() = default;
  Mark(Holding holding, StreamIndex owner, Tick used_at)
      : bits_(std::uint32_t{used_at} << 16 | std::uint32_t{owner} << 4 |
              static_cast<std::uint32_t>(holding)) {}

  [[nodiscard]] Holding holding() const { return static_cast<Holding>(bits_ & 15); }
  [[nodiscard]] StreamIndex owner() const { return (bits_ >> 4) % most_owners; }
  // The owner and the holding as one number, by which tables are indexed.
  [[nodiscard]] std::uint16_t kind() const { return static_cast<std::uint16_t>(bits_); }
  [[nodiscard]] Tick age(Tick now) const { return static_cast<Tick>(now - (bits_ >> 16)); }

  [[nodiscard]] bool is_empty() const { return holding() == Holding::nothing; }
  [[nodiscard]] bool is_written() const { return !is_empty() && holding() <= Holding::hit_often; }
  [[nodiscard]] bool is_prefetched() const {
    return holding() >= Holding::just_after && holding() <= Holding::guessed;
  }

 private:
  std::uint32_t bits_ = 0;
};

}  // namespace slade
