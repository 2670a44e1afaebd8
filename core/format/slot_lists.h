#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/base/units.h"

// A container's lists, which have a checksum or a fingerprint for each slot. Decoding throws an Error with
// Cause::damage if one is malformed.
namespace slade::format {

// In full, so that more can be added to the end.
std::string encode(std::span<const std::uint64_t> checksums);
std::string encode(std::span<const Fingerprint> fingerprints);
// Without the values that are zero, which is what those of slots that have no bytes are given.
std::string encode_thinned(std::span<const std::uint64_t> checksums);
std::string encode_thinned(std::span<const Fingerprint> fingerprints);

[[nodiscard]] bool is_thinned(std::string_view bytes);
// These two take either form.
std::vector<std::uint64_t> decode_checksums(std::string_view bytes);
std::vector<Fingerprint> decode_fingerprints(std::string_view bytes);

}  // namespace slade::format
