#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

// Conversions between values and the text that people type and read.
namespace slade {

// Reads "512M", "1.5GiB", "10g", "10 GB" or a bare number of bytes. Every unit is binary.
// Throws an Error that quotes the text.
std::uint64_t parse_size(std::string_view text);

// "1.50 GiB": three significant figures.
std::string format_size(std::uint64_t bytes);

// `text` with control characters, and bytes that are not UTF-8, written as \xNN.
std::string printable(std::string_view text);

// The start of printable(text): whole characters, in at most `most_bytes`.
std::string clipped(std::string_view text, std::size_t most_bytes);

// Two digits for each byte. Nothing if it is anything else.
std::optional<std::string> parse_hexadecimal(std::string_view digits);

}  // namespace slade
