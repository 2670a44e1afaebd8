// Receives the bytes into a real pool, as a stream of either format. They must make one snapshot, or change
// nothing.
#include <sys/mman.h>

#include <cstring>

#include "core/base/log.h"
#include "daemon/background_work.h"
#include "replication/receiver.h"
#include "tests/support/basics.h"
#include "tools/sladectl/replica/packing.h"
#include "tools/sladectl/replica/streams.h"

namespace slade::test {
namespace {

Buffer buffer_of(std::string_view blocks) {
  Buffer buffer = Buffer::from_heap(blocks.size() / block_bytes);
  blocks.copy(reinterpret_cast<char*>(buffer.bytes().data()), buffer.bytes().size());
  return buffer;
}

PoolOptions receiving_pool(const std::string& directory) {
  log::set_level(log::Level::off);
  PoolOptions options;
  options.storage = {
      directory, MemoryBudget::divide(MemoryBudget::least_total), {.built_in_capacity_bytes = 64 * mib}};
  return options;
}

// Has a volume with the snapshot "base", of which the bytes may be changes.
struct Receiving final : ctl::StreamTarget {
  Receiving() {
    catalog.create("v", 64 * kib, "default");
    Volume& volume = *catalog.find("v").volume;
    volume.reactor().run(volume.write(0, 8 * block_bytes, buffer_of(blocks(1, 8))));
    catalog.snapshot({"v"}, "base");
    base = catalog.find("v@base").record;
  }

  void begin(format::Shipment shipment) override {
    shipment.volume = shipment.base_name.empty() ? "new" : "v";
    shipment.domain = "default";
    receiver.emplace(background.replication_parts(), std::move(shipment), false);
  }
  std::vector<bool> offer(const format::ChangeBatch& batch) override { return receiver->offer(batch); }
  void deliver(std::string_view blocks) override { receiver->deliver(buffer_of(blocks)); }
  void write(std::uint64_t offset, std::string_view bytes) override {
    receiver->write(offset, std::as_bytes(std::span(bytes)));
  }
  void zero(std::uint64_t offset, std::uint64_t length) override { receiver->zero(offset, length); }

  void undo(const format::Shipment& shipment) {
    if (shipment.volume == "v") catalog.roll_back("v@base");
    if (shipment.volume != "v") catalog.remove(shipment.volume);
    catalog.remove(shipment.volume + "@" + shipment.snapshot);
  }

  ScratchDirectory scratch{"/dev/shm"};
  Pool pool{receiving_pool(scratch / "pool")};
  Catalog& catalog = pool.catalog();
  BackgroundWork background{pool, {post::Schedule::always}};
  format::VolumeRecord base;
  std::optional<replication::Receiver> receiver;
};

// Checksums would keep random bytes from the parsers. So each piece of them makes a frame, or a sound batch.
std::string framed(std::string_view bytes, const format::VolumeRecord& base) {
  std::string stream;
  const ctl::FrameWriter::Write append = [&](std::string_view piece) { stream += piece; };
  append(ctl::slade_stream_banner);
  ctl::FrameWriter frames(append);
  format::Shipment shipment{"",
                            "s",
                            "",
                            60 * kib + 512,
                            0,
                            {},
                            {format::Identity::random(), base.lineage.family},
                            base.lineage.own,
                            "base"};
  frames.write(ctl::FrameType::shipment, format::encode(shipment));
  ctl::StreamPacker packer(ctl::StreamPacker::Effort::least);
  while (bytes.size() >= 2) {
    const auto kind = static_cast<std::uint8_t>(bytes[0]);
    const std::string_view piece = bytes.substr(2, static_cast<std::uint8_t>(bytes[1]));
    bytes.remove_prefix(2 + piece.size());
    if (kind >= 'A') {
      frames.write(static_cast<ctl::FrameType>(kind), piece);
      continue;
    }
    format::ChangeBatch batch{.end = BlockNumber{kind % 17U}};
    std::string data;
    for (const char shape : piece.substr(0, 16)) {
      const auto bits = static_cast<std::uint8_t>(shape);
      const BlockNumber first = (batch.runs.empty() ? BlockNumber{} : batch.runs.back().end()) + bits % 4;
      batch.runs.push_back({static_cast<format::ChangeBatch::Run::Kind>(bits / 4 % 3), first, 1,
                            BlockNumber{bits / 16U % (raw(first) + 1)}});
      if (batch.runs.back().kind != format::ChangeBatch::Run::Kind::data) continue;
      const std::string block = blocks(bits / 16);
      make_hasher()->hash(std::array{reinterpret_cast<const std::byte*>(block.data())},
                          {&batch.fingerprints.emplace_back(), 1});
      data += block;
    }
    frames.write(ctl::FrameType::changes, format::encode(batch));
    const ctl::StreamPacker::Piece packed = packer.pack(data);
    frames.write(packed.type, packed.bytes);
  }
  frames.write(ctl::FrameType::end);
  return stream;
}

}  // namespace
}  // namespace slade::test

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  using namespace slade;
  static test::Receiving rig;
  if (size == 0) return 0;
  const std::string rest(data + 1, data + size);
  const std::string stream = data[0] % 4 == 0   ? test::framed(rest, rig.base)
                             : data[0] % 4 == 1 ? std::string(ctl::slade_stream_banner) + rest
                                                : std::string(ctl::rbd_diff_banner) + rest;
  const FileDescriptor file(memfd_create("stream", 0));
  if (pwrite(file.get(), stream.data(), stream.size(), 0) != static_cast<ssize_t>(stream.size())) return 0;
  std::optional<format::Shipment> arrived;
  try {
    ctl::ByteInput input(file.get(), "the stream");
    ctl::read_stream(input, rig);
    rig.receiver->finish();
    arrived = rig.receiver->shipment();
  } catch (const Error&) {
    // It must then have changed nothing.
  }
  rig.receiver.reset();
  if (arrived) rig.undo(*arrived);
  invariant(rig.catalog.ids().size() == 2 && rig.catalog.heads_of("v").size() == 1,
            "a stream that is refused changes nothing");
  invariant(!rig.pool.failure().has_failed(), "no stream breaks the pool");
  return 0;
}
