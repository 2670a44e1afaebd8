#include "core/format/commit_record.h"

#include "core/base/bytes.h"
#include "core/format/records.h"

namespace slade::format {
namespace {

std::uint64_t checksum_of(std::string_view bytes) {
  return checksum(std::as_bytes(std::span(bytes)));
}

}  // namespace

std::string encode(LogPosition position) {
  return ByteWriter().fixed(position.generation).fixed(position.offset).take();
}

LogPosition decode_log_position(std::string_view bytes) {
  ByteReader reader(bytes, "the position in the commit log");
  const LogPosition position{reader.fixed<std::uint64_t>(), reader.fixed<std::uint64_t>()};
  reader.finish();
  return position;
}

std::string encode_commit(LogPosition position, std::string_view batch,
                          const std::vector<LoggedBlock>& blocks) {
  ByteWriter body;
  body.text(batch);
  for (const LoggedBlock& block : blocks)
    body.number(raw(block.place.device)).number(block.place.first).bytes(block.contents);
  const std::uint64_t length = CommitRecord::header_bytes + body.view().size();
  return ByteWriter()
      .bytes(encode(position))
      .fixed(length)
      .fixed(checksum_of(body.view()))
      .bytes(body.view())
      .take();
}

std::optional<std::uint64_t> commit_length(LogPosition position, std::string_view bytes) {
  const std::string expected = encode(position);
  if (bytes.size() < CommitRecord::header_bytes || !bytes.starts_with(expected)) return std::nullopt;
  const auto length = ByteReader(bytes.substr(expected.size()), "a commit record").fixed<std::uint64_t>();
  return length > CommitRecord::header_bytes ? std::optional(length) : std::nullopt;
}

std::optional<CommitRecord> decode_commit(LogPosition position, std::string_view bytes) {
  const std::optional<std::uint64_t> length = commit_length(position, bytes);
  if (!length || *length > bytes.size()) return std::nullopt;
  ByteReader reader(bytes.substr(0, *length), "a commit record");
  reader.bytes(CommitRecord::header_bytes - sizeof(std::uint64_t));
  if (reader.fixed<std::uint64_t>() !=
      checksum_of(bytes.substr(0, *length).substr(CommitRecord::header_bytes)))
    return std::nullopt;
  CommitRecord record{reader.text()};
  while (!reader.at_end()) {
    const Extent place{reader.number_up_to(DeviceId{UINT32_MAX}), reader.number(), 1};
    record.blocks.push_back({place, std::string(reader.bytes(block_bytes))});
  }
  return record;
}

}  // namespace slade::format
