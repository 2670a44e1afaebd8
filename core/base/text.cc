#include "core/base/text.h"

#include <absl/strings/ascii.h>
#include <absl/strings/numbers.h>
#include <absl/strings/strip.h>

#include <array>
#include <charconv>
#include <cmath>
#include <optional>

#include "core/base/error.h"

namespace slade {
namespace {

// The power of two that a lower-case unit stands for.
std::optional<unsigned> unit_shift(absl::string_view unit) {
  if (unit.empty() || unit == "b" || unit == "byte" || unit == "bytes") return 0;
  const std::size_t rank = std::string_view("kmgtpe").find(unit.front());
  unit.remove_prefix(1);
  absl::ConsumePrefix(&unit, "i");
  absl::ConsumePrefix(&unit, "b");
  if (rank == std::string_view::npos || !unit.empty()) return std::nullopt;
  return 10 * (rank + 1);
}

// The length of the printable UTF-8 character that starts `text`, or 0.
std::size_t printable_prefix(std::string_view text) {
  const auto byte = [&](std::size_t at) {
    return at < text.size() ? static_cast<std::uint8_t>(text[at]) : 0;
  };
  const int lead = byte(0);
  if (lead < 0x80) return lead >= 0x20 && lead != 0x7f ? 1 : 0;
  if (lead < 0xc2 || lead > 0xf4) return 0;
  const std::size_t length = 2 + (lead >= 0xe0 ? 1 : 0) + (lead >= 0xf0 ? 1 : 0);
  int code = lead & (0x7f >> length);
  for (std::size_t at = 1; at < length; ++at) {
    if ((byte(at) & 0xc0) != 0x80) return 0;
    code = code << 6 | (byte(at) & 0x3f);
  }
  constexpr std::array<int, 3> least{0xa0, 0x800, 0x10000};
  const bool surrogate = code >= 0xd800 && code < 0xe000;
  return code < least.at(length - 2) || code > 0x10ffff || surrogate ? 0 : length;
}

}  // namespace

std::uint64_t parse_size(std::string_view text) {
  const std::string lower = absl::AsciiStrToLower(absl::StripAsciiWhitespace({text.data(), text.size()}));
  const std::size_t number_end = std::min(lower.find_first_not_of("0123456789."), lower.size());
  const std::string number = lower.substr(0, number_end);
  const std::optional<unsigned> shift = unit_shift(absl::StripAsciiWhitespace(lower.substr(number_end)));
  double value = 0;
  if (!shift || !absl::SimpleAtod(number, &value)) {
    throw Error(EINVAL, "\"{}\" is not a size; write it like 512M, 1.5GiB or 1048576", printable(text));
  }
  const double bytes = std::ldexp(value, static_cast<int>(*shift));
  if (bytes >= 0x1p63) throw Error(EINVAL, "the size \"{}\" is too large", printable(text));
  if (std::uint64_t whole = 0; absl::SimpleAtoi(number, &whole)) return whole << *shift;
  if (*shift == 0) throw Error(EINVAL, "the size \"{}\" has a fraction but no unit", printable(text));
  // "1.1G" is no whole number of bytes. Rounding up to a sector makes it a usable volume size.
  return static_cast<std::uint64_t>(std::ceil(bytes / 512)) * 512;
}

std::string format_size(std::uint64_t bytes) {
  if (bytes < 1024) return fmt::format("{} B", bytes);
  constexpr std::array units{"KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  double value = static_cast<double>(bytes) / 1024;
  std::size_t unit = 0;
  for (; value >= 1023.5; ++unit) value /= 1024;
  const int decimals = (value < 9.995 ? 1 : 0) + (value < 99.95 ? 1 : 0);
  return fmt::format("{:.{}f} {}", value, decimals, units.at(unit));
}

std::string printable(std::string_view text) {
  std::string result;
  while (!text.empty()) {
    const std::size_t length = printable_prefix(text);
    if (length == 0) result += fmt::format("\\x{:02x}", static_cast<std::uint8_t>(text.front()));
    result += text.substr(0, length);
    text.remove_prefix(std::max<std::size_t>(length, 1));
  }
  return result;
}

std::string clipped(std::string_view text, std::size_t most_bytes) {
  std::string whole = printable(text);
  std::size_t end = std::min(most_bytes, whole.size());
  while (end > 0 && (whole[end] & 0xc0) == 0x80) --end;
  return whole.erase(end);
}

// Abseil's own has no form that both Debian 12 and 13 accept.
std::optional<std::string> parse_hexadecimal(std::string_view digits) {
  if (digits.size() % 2 != 0) return std::nullopt;
  std::string bytes;
  for (const char* pair = digits.data(); pair != digits.data() + digits.size(); pair += 2) {
    unsigned char byte = 0;
    if (std::from_chars(pair, pair + 2, byte, 16).ptr != pair + 2) return std::nullopt;
    bytes.push_back(static_cast<char>(byte));
  }
  return bytes;
}

}  // namespace slade
