#pragma once

#include <array>
#include <cstring>

#include "core/base/units.h"
#include "core/format/hooks.h"

namespace slade {

// A fingerprint within a dedup domain. The domain is mixed into the first 64 bits, so equal keys of
// different domains would take two blocks whose SHA-256 agree in the other 192.
struct CacheKey {
  CacheKey() = default;
  CacheKey(DomainId domain, const Fingerprint& fingerprint) {
    std::memcpy(words.data(), fingerprint.data(), sizeof words);
    words.front() = digest_of(domain, words.front());
  }

  // The digest of the key whose fingerprint starts with the 8 bytes `prefix`.
  static std::uint64_t digest_of(DomainId domain, std::uint64_t prefix) {
    return prefix ^ raw(domain) * 0x9e3779b97f4a7c15;
  }
  // 64 well-mixed bits that depend on the domain.
  [[nodiscard]] std::uint64_t digest() const { return words.front(); }
  [[nodiscard]] bool is_hook() const { return format::is_hook(std::as_bytes(std::span(words))); }
  bool operator==(const CacheKey&) const = default;

  std::array<std::uint64_t, 4> words{};
};

// A stream's place in the cache's tables.
using StreamIndex = std::uint16_t;

}  // namespace slade
