#include "core/format/label.h"

#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>

#include <algorithm>
#include <cstring>
#include <vector>

#include "core/base/bytes.h"
#include "core/format/records.h"

namespace slade::format {
namespace {

constexpr std::string_view label_magic = "SLADEDEV";
constexpr std::size_t pool_id_bytes = 32;
constexpr std::size_t label_body_bytes = label_magic.size() + 4 + pool_id_bytes + 4 + 8;

void require_version(std::uint32_t found) {
  if (found >= oldest_version && found <= version) return;
  throw Error(ENOTSUP, "it has format version {}, and this release of SLADE knows versions {} to {}", found,
              oldest_version, version);
}

}  // namespace

std::string encode_identity(const PoolId& pool) {
  return fmt::format("slade-pool\nversion {}\nid {}\n", version, pool);
}

PoolId decode_identity(std::string_view text) {
  const std::vector<std::string> words =
      absl::StrSplit(std::string(text), absl::ByAnyChar(" \n"), absl::SkipEmpty());
  const ByteReader check(text, "its identity file");
  std::uint32_t found = 0;
  check.require(words.size() >= 3 && words[0] == "slade-pool" && words[1] == "version" &&
                absl::SimpleAtoi(words[2], &found));
  require_version(found);
  check.require(words.size() == 5 && words[3] == "id" && words[4].size() == pool_id_bytes);
  return words[4];
}

void encode_label(const Label& label, std::span<std::byte> block) {
  ByteWriter writer;
  writer.bytes(label_magic).fixed(version).bytes(label.pool).fixed(label.place).fixed(label.serial);
  writer.fixed(checksum(std::as_bytes(std::span(writer.view()))));
  std::fill(block.begin(), block.end(), std::byte{});
  std::memcpy(block.data(), writer.view().data(), writer.view().size());
}

std::optional<Label> decode_label(std::span<const std::byte> block) {
  ByteReader reader({reinterpret_cast<const char*>(block.data()), block.size()}, "its label");
  if (reader.bytes(label_magic.size()) != label_magic) return std::nullopt;
  require_version(reader.fixed<std::uint32_t>());
  Label label;
  label.pool = reader.bytes(pool_id_bytes);
  label.place = reader.fixed<std::uint32_t>();
  label.serial = reader.fixed<std::uint64_t>();
  const auto stored = reader.fixed<std::uint64_t>();
  reader.require(stored == checksum(block.first(label_body_bytes)));
  return label;
}

std::string encode_last_commit(std::uint64_t sequence) {
  return ByteWriter().fixed(sequence).fixed(~sequence).take();
}

std::optional<std::uint64_t> decode_last_commit(std::string_view bytes) {
  if (bytes.size() < sizeof(std::uint64_t)) return std::nullopt;
  const auto sequence = ByteReader(bytes, "the commit mark").fixed<std::uint64_t>();
  return bytes == encode_last_commit(sequence) ? std::optional(sequence) : std::nullopt;
}

}  // namespace slade::format
