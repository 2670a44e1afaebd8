#include "core/format/lineage.h"

#include <absl/strings/escaping.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_join.h>
#include <absl/strings/str_split.h>
#include <sys/random.h>
#include <xxhash.h>

#include <algorithm>
#include <vector>

#include "core/base/text.h"

namespace slade::format {
namespace {

constexpr std::uint32_t most_kept_of_a_period = 10'000;

}  // namespace

Identity Identity::random() {
  Identity made;
  while (getrandom(made.bytes.data(), made.bytes.size(), 0) < 0) {
    if (errno != EINTR) throw Error::system(errno, "cannot get random numbers");
  }
  return made;
}

Identity Identity::derived_from(std::string_view facts) {
  const XXH128_hash_t hash = XXH3_128bits(facts.data(), facts.size());
  Identity made;
  ByteWriter().fixed(hash.high64).fixed(hash.low64).view().copy(made.bytes.data(), made.bytes.size());
  return made;
}

Identity Identity::parse(std::string_view text) {
  Identity parsed;
  const std::optional<std::string> bytes = parse_hexadecimal(text);
  if (!bytes || bytes->size() != parsed.bytes.size())
    throw Error(EINVAL, "\"{}\" is not the identity of a snapshot", clipped(text, 64));
  bytes->copy(parsed.bytes.data(), parsed.bytes.size());
  return parsed;
}

std::string Identity::text() const {
  return absl::BytesToHexString(std::string(bytes.data(), bytes.size()));
}

Retention Retention::parse(std::string_view text) {
  Retention parsed;
  if (text == "none") return parsed;
  std::array<bool, period_names.size()> is_given{};
  const std::vector<std::string> parts = absl::StrSplit(std::string(text), ',');
  for (const std::string& part : parts) {
    const std::size_t sign = part.find('=');
    const auto period = static_cast<std::size_t>(std::ranges::find(period_names, part.substr(0, sign)) -
                                                 period_names.begin());
    if (sign == std::string::npos || period == period_names.size() ||
        std::exchange(is_given.at(period), true) ||
        !absl::SimpleAtoi(part.substr(sign + 1), &parsed.counts.at(period)) ||
        parsed.counts.at(period) > most_kept_of_a_period) {
      throw Error(
          EINVAL,
          "\"{}\" does not say what to keep: write none, or a list such as hourly=24,daily=7,weekly=4,"
          "monthly=12, with each period once and counts up to {}",
          clipped(text, 200), most_kept_of_a_period);
    }
  }
  return parsed;
}

std::string Retention::text() const {
  std::vector<std::string> parts;
  for (std::size_t period = 0; period < counts.size(); ++period) {
    if (counts.at(period) > 0)
      parts.push_back(fmt::format("{}={}", period_names.at(period), counts.at(period)));
  }
  return parts.empty() ? "none" : absl::StrJoin(parts, ",");
}

void put(ByteWriter& writer, const Identity& identity) {
  writer.text({identity.bytes.data(), identity ? identity.bytes.size() : 0});
}

void put(ByteWriter& writer, const Lineage& lineage) {
  for (const Identity& each : {lineage.own, lineage.family, lineage.origin, lineage.taker}) put(writer, each);
  writer.number(lineage.serial);
}

Identity take_identity(ByteReader& reader) {
  Identity taken;
  const std::string_view bytes = reader.bytes(reader.number());
  bytes.copy(taken.bytes.data(), taken.bytes.size());
  reader.require(bytes.size() == (taken ? taken.bytes.size() : 0));
  return taken;
}

void put(ByteWriter& writer, const std::vector<Identity>& identities) {
  writer.number(identities.size());
  for (const Identity& each : identities) put(writer, each);
}

std::vector<Identity> take_identities(ByteReader& reader) {
  std::vector<Identity> taken(reader.number_up_to(most_deleted_bases));
  for (Identity& each : taken) each = take_identity(reader);
  return taken;
}

Lineage take_lineage(ByteReader& reader) {
  return {take_identity(reader), take_identity(reader), take_identity(reader), take_identity(reader),
          reader.number()};
}

}  // namespace slade::format
