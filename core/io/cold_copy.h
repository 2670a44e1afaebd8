#pragma once

#include <cstring>

#include "core/base/units.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

namespace slade {

// Copies a block to memory that will not be read soon, without first loading that memory. `to` must be
// aligned to 16 bytes.
inline void copy_block_past_caches(std::byte* to, const std::byte* from) {
#ifdef __SSE2__
  for (std::size_t at = 0; at < block_bytes; at += sizeof(__m128i)) {
    _mm_stream_si128(reinterpret_cast<__m128i*>(to + at),
                     _mm_loadu_si128(reinterpret_cast<const __m128i*>(from + at)));
  }
  _mm_sfence();
#else
  std::memcpy(to, from, block_bytes);
#endif
}

}  // namespace slade
