#include "daemon/setting_value.h"

#include <absl/strings/ascii.h>
#include <absl/strings/numbers.h>
#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <numeric>
#include <utility>

#include "core/base/error.h"
#include "core/base/text.h"
#include "core/io/listener.h"

namespace slade {
namespace {

std::size_t edit_distance(std::string_view from, std::string_view to) {
  std::vector<std::size_t> row(to.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : from) {
    std::size_t diagonal = row[0]++;
    for (std::size_t i = 1; i < row.size(); ++i) {
      const std::size_t replaced = diagonal + (letter == to[i - 1] ? 0 : 1);
      diagonal = std::exchange(row[i], std::min({row[i] + 1, row[i - 1] + 1, replaced}));
    }
  }
  return row.back();
}

std::string_view without_section(std::string_view key) {
  return key.substr(key.rfind('.') + 1);
}

}  // namespace

const std::string& SettingValue::text() const {
  if (items) throw Error(EINVAL, "it takes one value, not a list");
  return written;
}

std::vector<std::string> SettingValue::list() const {
  return items.value_or(std::vector{written});
}

std::uint64_t SettingValue::size() const {
  return parse_size(text());
}

unsigned SettingValue::count(unsigned most, unsigned least) const {
  unsigned number = 0;
  if (!absl::SimpleAtoi(text(), &number) || number < least || number > most) {
    throw Error(EINVAL, "\"{}\" is not a whole number from {} to {}", printable(written), least, most);
  }
  return number;
}

bool SettingValue::flag() const {
  constexpr std::array<std::string_view, 6> words{"false", "true", "no", "yes", "off", "on"};
  return index_in(words) % 2 == 1;
}

std::filesystem::path SettingValue::path() const {
  if (text().empty() || written.find('\0') != std::string::npos)
    throw Error(EINVAL, "\"{}\" is not a path", printable(written));
  return (base / written).lexically_normal();
}

std::string SettingValue::address() const {
  return name_of(Listener::TcpAddress{std::string(absl::StripAsciiWhitespace(text()))}).text;
}

std::size_t SettingValue::index_in(std::span<const std::string_view> words) const {
  const auto found =
      std::find(words.begin(), words.end(), absl::AsciiStrToLower(absl::StripAsciiWhitespace(text())));
  if (found == words.end())
    throw Error(EINVAL, "\"{}\" is not one of: {}", printable(written), fmt::join(words, ", "));
  return static_cast<std::size_t>(found - words.begin());
}

std::string_view nearest_key(std::string_view written, std::span<const std::string_view> keys) {
  const std::string lower = absl::AsciiStrToLower(std::string(written));
  const auto distance = [&](std::string_view key) {
    const std::size_t whole = edit_distance(lower, key);
    return std::pair(std::min(whole, 1 + 2 * edit_distance(without_section(lower), without_section(key))),
                     whole);
  };
  return *std::min_element(keys.begin(), keys.end(),
                           [&](std::string_view a, std::string_view b) { return distance(a) < distance(b); });
}

}  // namespace slade
