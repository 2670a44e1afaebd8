#include "core/format/slot_lists.h"

#include <algorithm>
#include <cstring>

#include "core/base/bytes.h"

namespace slade::format {
namespace {

void put_value(ByteWriter& writer, std::uint64_t checksum) {
  writer.fixed(checksum);
}

void put_value(ByteWriter& writer, const Fingerprint& fingerprint) {
  writer.bytes({reinterpret_cast<const char*>(fingerprint.data()), fingerprint.size()});
}

void take_value(ByteReader& reader, std::uint64_t& checksum) {
  checksum = reader.fixed<std::uint64_t>();
}

void take_value(ByteReader& reader, Fingerprint& fingerprint) {
  std::memcpy(fingerprint.data(), reader.bytes(fingerprint.size()).data(), fingerprint.size());
}

template <class Value>
std::string encode_full_list(std::span<const Value> values) {
  ByteWriter writer;
  for (const Value& value : values) put_value(writer, value);
  return writer.take();
}

// Its length is odd, which that of a full list never is.
template <class Value>
std::string encode_thinned_list(std::span<const Value> values) {
  if (std::ranges::count(values, Value{}) == 0) return encode_full_list(values);
  std::string present((values.size() + 7) / 8, '\0');
  ByteWriter kept;
  for (std::size_t i = 0; i < values.size(); ++i) {
    if (values[i] == Value{}) continue;
    present[i / 8] = static_cast<char>(present[i / 8] | 1 << i % 8);
    put_value(kept, values[i]);
  }
  std::string bytes = ByteWriter().number(values.size()).bytes(present).bytes(kept.view()).take();
  if (!is_thinned(bytes)) bytes.push_back('\0');
  return bytes;
}

template <class Value>
std::vector<Value> decode_list(std::string_view bytes, std::string_view what) {
  ByteReader reader(bytes, what);
  if (!is_thinned(bytes)) {
    reader.require(bytes.size() <= container_slots * sizeof(Value));
    std::vector<Value> values(bytes.size() / sizeof(Value));
    for (Value& value : values) take_value(reader, value);
    reader.finish();
    return values;
  }
  std::vector<Value> values(reader.number_up_to(container_slots));
  const std::string_view present = reader.bytes((values.size() + 7) / 8);
  for (std::size_t i = 0; i < values.size(); ++i) {
    if ((static_cast<std::uint8_t>(present[i / 8]) >> i % 8 & 1) != 0) take_value(reader, values[i]);
  }
  if (!reader.at_end()) reader.require(reader.bytes(1).front() == '\0');
  reader.finish();
  return values;
}

}  // namespace

std::string encode(std::span<const std::uint64_t> checksums) {
  return encode_full_list(checksums);
}

std::string encode(std::span<const Fingerprint> fingerprints) {
  return {reinterpret_cast<const char*>(fingerprints.data()), fingerprints.size_bytes()};
}

std::string encode_thinned(std::span<const std::uint64_t> checksums) {
  return encode_thinned_list(checksums);
}

std::string encode_thinned(std::span<const Fingerprint> fingerprints) {
  return encode_thinned_list(fingerprints);
}

bool is_thinned(std::string_view bytes) {
  return bytes.size() % 2 == 1;
}

std::vector<std::uint64_t> decode_checksums(std::string_view bytes) {
  return decode_list<std::uint64_t>(bytes, "a container's list of checksums");
}

std::vector<Fingerprint> decode_fingerprints(std::string_view bytes) {
  return decode_list<Fingerprint>(bytes, "a container's list of fingerprints");
}

}  // namespace slade::format
