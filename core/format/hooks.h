#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/base/units.h"

// Hooks are the one fingerprint in 64 that the inline cache remembers for long. They are chosen by their
// value, so every copy of the same data has the same ones.
namespace slade::format {

inline constexpr unsigned blocks_per_hook = 64;

inline bool is_hook(std::span<const std::byte> fingerprint) {
  return std::to_integer<unsigned>(fingerprint.back()) % blocks_per_hook == 0;
}

struct Hook {
  DomainId domain{};
  Slot slot{};
  std::uint64_t prefix = 0;  // the fingerprint's first 8 bytes, as they lie in memory
};

// The hooks among `fingerprints`, the first of which is in slot `first`.
std::string encode_hooks(DomainId domain, std::uint32_t first, std::span<const Fingerprint> fingerprints);
std::vector<Hook> decode_hooks(std::string_view record);

}  // namespace slade::format
