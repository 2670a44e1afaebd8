#include "core/format/stamp.h"

#include <algorithm>
#include <cstring>

#include "core/base/bytes.h"
#include "core/format/records.h"

namespace slade::format {
namespace {

constexpr std::string_view stamp_magic = "SLADESTP";
constexpr std::size_t most_path_bytes = 1536;

}  // namespace

void encode_stamp(const Stamp& stamp, std::span<std::byte> block) {
  ByteWriter body;
  body.number(stamp.time).text(stamp.host).text(stamp.directory.substr(0, most_path_bytes));
  body.text(stamp.directory_identity).text(stamp.directory_handle);
  body.text(stamp.device_path.substr(0, most_path_bytes)).text(stamp.device_identity);
  ByteWriter whole;
  whole.bytes(stamp_magic).text(body.view()).fixed(checksum(std::as_bytes(std::span(body.view()))));
  invariant(whole.view().size() <= block.size(), "a stamp fits its block");
  std::fill(block.begin(), block.end(), std::byte{});
  std::memcpy(block.data(), whole.view().data(), whole.view().size());
}

std::optional<Stamp> decode_stamp(std::span<const std::byte> block) {
  try {
    ByteReader whole({reinterpret_cast<const char*>(block.data()), block.size()}, "a stamp");
    whole.require(whole.bytes(stamp_magic.size()) == stamp_magic);
    const std::string_view bytes = whole.bytes(whole.number());
    whole.require(whole.fixed<std::uint64_t>() == checksum(std::as_bytes(std::span(bytes))));
    ByteReader body(bytes, "a stamp");
    return Stamp{body.number(), body.text(), body.text(), body.text(), body.text(), body.text(), body.text()};
  } catch (const Error&) {
    return std::nullopt;
  }
}

}  // namespace slade::format
