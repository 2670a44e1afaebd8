#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace slade {

struct InlineOptions {
  std::string policy = "slade";
  // The shortest run of duplicates, in blocks, that is removed inline. None means adaptive.
  std::optional<std::uint32_t> threshold;
};

// Reads "adaptive" or a number of blocks.
std::optional<std::uint32_t> parse_threshold(std::string_view text);

}  // namespace slade
