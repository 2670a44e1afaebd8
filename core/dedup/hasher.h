#pragma once

#include <memory>
#include <span>
#include <string_view>
#include <vector>

#include "core/base/units.h"

namespace slade {

// Computes the SHA-256 of 4 KiB blocks. Not thread-safe.
class Hasher {
 public:
  virtual ~Hasher() = default;

  virtual void hash(std::span<const std::byte* const> blocks, std::span<Fingerprint> fingerprints) = 0;
  [[nodiscard]] virtual std::string_view name() const = 0;
};

// One hasher of each kind that this build and processor offer. The first is OpenSSL's.
std::vector<std::unique_ptr<Hasher>> available_hashers();
// The kind that is fastest here, found by timing them once. Features do not tell: with SHA extensions
// but no AVX-512, the code that intel-ipsec-mb picks is slower than OpenSSL, and its SSE code faster.
std::unique_ptr<Hasher> make_hasher(bool only_openssl = false);

bool is_zero_block(std::span<const std::byte> block);

}  // namespace slade
