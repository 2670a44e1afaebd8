#pragma once

#include <array>
#include <cstring>

#include "core/units.h"

namespace slade {

// A fingerprint within a dedup domain. The domain is mixed into the last 32 bits, so equal keys of
// different domains would take two blocks whose SHA-256 agree in the other 224.
struct CacheKey {
  CacheKey() = default;
  CacheKey(DomainId domain, const Fingerprint& fingerprint) {
    std::memcpy(words.data(), fingerprint.data(), sizeof words);
    words.back() ^= raw(domain);
  }

  // 64 well-mixed bits that depend on the domain.
  [[nodiscard]] std::uint64_t digest() const { return words.front() ^ words.back() * 0x9e3779b97f4a7c15; }
  bool operator==(const CacheKey&) const = default;

  std::array<std::uint64_t, 4> words{};
};

}  // namespace slade
