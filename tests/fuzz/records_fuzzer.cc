// Gives the bytes to every decoder of the on-disk format. Each must refuse them or survive a round trip.

#include <array>

#include "core/error.h"
#include "core/format/bytes.h"
#include "core/format/commit_record.h"
#include "core/format/hooks.h"
#include "core/format/label.h"
#include "core/store/container.h"

namespace slade::format {
namespace {

template <class Work>
void unless_refused(Work work) {
  try {
    work();
  } catch (const Error& error) {
    invariant(error.code() == EBADMSG || error.code() == ENOTSUP, "a refusal says that the record is bad");
  }
}

template <class Decode>
void round_trip(std::string_view bytes, Decode decode) {
  std::optional<decltype(decode(bytes))> value;
  unless_refused([&] { value = decode(bytes); });
  if (value) invariant(decode(encode(*value)) == *value, "a record survives a round trip");
}

void fold_twice(Table table, std::string_view bytes) {
  std::optional<std::string> once;
  unless_refused([&] { once = fold_record(table, std::string(bytes)); });
  if (once) invariant(fold_record(table, *once) == *once, "folding is stable");
}

// Whatever a container accepts, it must be able to serve.
void use_container(std::string_view record, std::string_view counts, std::string_view forwards) {
  Container::Stored stored{decode_container(record), {}, std::string(counts), std::string(forwards)};
  stored.checksums.resize(stored.record.slots);
  Container container(ContainerId{1});
  container.restore(std::move(stored));
  std::array<std::byte, block_bytes> block{};
  std::vector<Lease> leases;
  for (Slot slot = 0; slot < container_slots; ++slot)
    static_cast<void>(container.locate(slot, block, leases));
  static_cast<void>(container.marks());
  container.take_dead_forwards();
  container.take_dead_data();
}

// The bytes as a whole record, and as the body of one whose checksum is right.
void read_commit(std::string_view bytes) {
  unless_refused([&] { decode_commit({}, bytes); });
  ByteWriter sound;
  sound.bytes(encode(LogPosition{})).fixed(std::uint64_t{CommitRecord::header_bytes + bytes.size()});
  sound.fixed(checksum(std::as_bytes(std::span(bytes)))).bytes(bytes);
  std::optional<CommitRecord> record;
  unless_refused([&] { record = decode_commit({}, sound.view()); });
  if (record)
    invariant(decode_commit({}, encode_commit({}, record->batch, record->blocks)) == record,
              "a commit survives a round trip");
}

void decode_all(std::string_view bytes) {
  round_trip(bytes, decode_log_position);
  read_commit(bytes);
  round_trip(bytes, decode_pool);
  round_trip(bytes, decode_device);
  round_trip(bytes, decode_volume);
  round_trip(bytes, decode_volume_state);
  round_trip(bytes, decode_container);
  round_trip(bytes, decode_dupe);
  unless_refused([&] { decode_number(bytes); });
  round_trip(bytes, decode_block_id);
  round_trip(bytes, decode_domain);
  round_trip(bytes, decode_checksums);
  round_trip(bytes, decode_fingerprints);
  for (const Table table : {Table::map_page, Table::counts, Table::zone}) fold_twice(table, bytes);
  unless_refused([&] { decode_hooks(bytes); });
  unless_refused([&] { decode_identity(bytes); });
  unless_refused([&] { decode_commit_mark(bytes); });
  unless_refused([&] { decode_label(std::as_bytes(std::span(bytes))); });
  unless_refused([&] { number_in_key(bytes); });
  if (bytes.size() > 8)
    unless_refused([&] { use_container(bytes.substr(8), bytes.substr(0, 4), bytes.substr(4, 4)); });
}

}  // namespace
}  // namespace slade::format

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  slade::format::decode_all({reinterpret_cast<const char*>(data), size});
  return 0;
}
