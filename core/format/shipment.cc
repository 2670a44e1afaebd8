#include "core/format/shipment.h"

#include "core/format/map_shape.h"

namespace slade::format {
namespace {

using RunKind = ChangeBatch::Run::Kind;

constexpr std::uint64_t most_volume_blocks = most_volume_bytes / block_bytes;
constexpr std::uint64_t run_kinds = 4;

}  // namespace

void ChangeBatch::add(const Run& run) {
  if (!runs.empty() && runs.back().kind == run.kind && runs.back().end() == run.first &&
      (run.kind != RunKind::repeat || runs.back().repeated + runs.back().count == run.repeated)) {
    runs.back().count += run.count;
  } else {
    runs.push_back(run);
  }
}

std::vector<BlockNumber> ChangeBatch::data_blocks() const {
  std::vector<BlockNumber> blocks;
  for (const Run& run : runs) {
    for (std::uint64_t i = 0; run.kind == RunKind::data && i < run.count; ++i)
      blocks.push_back(run.first + i);
  }
  return blocks;
}

std::string encode(const Shipment& shipment) {
  ByteWriter writer;
  writer.text(shipment.volume).text(shipment.snapshot).text(shipment.domain);
  writer.number(shipment.size_bytes).number(shipment.created_at).number(raw(shipment.maker));
  put(writer, shipment.lineage);
  put(writer, shipment.base);
  put(writer.text(shipment.base_name).text(shipment.pool), shipment.deleted_bases);
  return writer.take();
}

Shipment decode_shipment(std::string_view bytes) {
  constexpr std::size_t most_pool_id_bytes = 32;
  ByteReader reader(bytes, "the description of the snapshot");
  Shipment shipment{reader.text(),        reader.text(),          reader.text(),
                    reader.number(),      reader.number(),        reader.number_up_to(Maker::replication),
                    take_lineage(reader), take_identity(reader),  reader.text(),
                    reader.text(),        take_identities(reader)};
  reader.require(shipment.pool.size() <= most_pool_id_bytes);
  reader.finish();
  return shipment;
}

std::string encode(const ChangeBatch& batch) {
  ByteWriter writer;
  writer.number(raw(batch.end)).number(batch.runs.size());
  BlockNumber last_end{};
  for (const ChangeBatch::Run& run : batch.runs) {
    writer.number(run.first - std::exchange(last_end, run.end()))
        .number((run.count - 1) * run_kinds + raw(run.kind));
    if (run.kind == RunKind::repeat) writer.number(run.first - run.repeated);
  }
  return writer.bytes(encode_wanted(batch.fingerprints)).take();
}

ChangeBatch decode_change_batch(std::string_view bytes) {
  ByteReader reader(bytes, "a list of changes");
  ChangeBatch batch;
  batch.end = reader.number_up_to(BlockNumber{most_volume_blocks});
  batch.runs.resize(reader.number_up_to(ChangeBatch::most_runs));
  BlockNumber last_end{};
  std::uint64_t blocks = 0;
  std::uint64_t data_blocks = 0;
  for (ChangeBatch::Run& run : batch.runs) {
    run.first = last_end + reader.number_up_to(batch.end - last_end);
    const std::uint64_t shape = reader.number();
    run.kind = static_cast<RunKind>(shape % run_kinds);
    run.count = shape / run_kinds + 1;
    reader.require(run.kind <= RunKind::repeat && run.count <= batch.end - run.first);
    if (run.kind == RunKind::repeat) {
      run.repeated = BlockNumber{raw(run.first) - reader.number_up_to(raw(run.first))};
      reader.require(run.repeated + run.count <= run.first);
    }
    blocks += run.kind == RunKind::zeros ? 0 : run.count;
    data_blocks += run.kind == RunKind::data ? run.count : 0;
    last_end = run.end();
  }
  reader.require(blocks <= ChangeBatch::most_blocks);
  if (!reader.at_end()) batch.fingerprints = decode_wanted(reader.bytes(data_blocks * sizeof(Fingerprint)));
  reader.finish();
  return batch;
}

std::string encode_choice(const std::vector<bool>& choice) {
  std::string bytes((choice.size() + 7) / 8, '\0');
  for (std::size_t i = 0; i < choice.size(); ++i) {
    if (choice[i]) bytes[i / 8] = static_cast<char>(bytes[i / 8] | 1 << i % 8);
  }
  while (!bytes.empty() && bytes.back() == '\0') bytes.pop_back();
  return bytes;
}

std::vector<bool> decode_choice(std::string_view bytes, std::size_t count) {
  std::vector<bool> choice(count);
  for (std::size_t i = 0; i < std::min(count, 8 * bytes.size()); ++i)
    choice[i] = (bytes[i / 8] >> i % 8 & 1) != 0;
  ByteReader(bytes, "a choice of blocks").require(encode_choice(choice) == bytes);
  return choice;
}

std::string encode_wanted(std::span<const Fingerprint> fingerprints) {
  return {reinterpret_cast<const char*>(fingerprints.data()), fingerprints.size_bytes()};
}

std::vector<Fingerprint> decode_wanted(std::string_view bytes) {
  std::vector<Fingerprint> fingerprints(bytes.size() / sizeof(Fingerprint));
  ByteReader(bytes, "a list of fingerprints")
      .require(bytes.size() % sizeof(Fingerprint) == 0 && fingerprints.size() <= container_slots);
  bytes.copy(reinterpret_cast<char*>(fingerprints.data()), bytes.size());
  return fingerprints;
}

}  // namespace slade::format
