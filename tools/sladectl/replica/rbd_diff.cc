// Version 1 of the format of `rbd export-diff`: records with a tag of one letter, and little-endian numbers.
#include <endian.h>

#include <cstring>

#include "core/base/text.h"
#include "tools/sladectl/replica/streams.h"
#include "tools/sladectl/transfer/disk.h"

namespace slade::ctl {
namespace {

constexpr std::uint64_t most_rbd_name_bytes = 4096;
constexpr std::uint64_t rbd_piece_bytes = mib;

std::string little_endian(std::uint64_t value, std::size_t bytes = sizeof(std::uint64_t)) {
  value = htole64(value);
  return {reinterpret_cast<const char*>(&value), bytes};
}

std::uint64_t read_little_endian(ByteInput& input, std::size_t bytes = sizeof(std::uint64_t)) {
  std::uint64_t value = 0;
  std::memcpy(&value, input.read(bytes).data(), bytes);
  return le64toh(value);
}

std::string name_record(char tag, const std::string& name) {
  return tag + little_endian(name.size(), sizeof(std::uint32_t)) + name;
}

void read_name(ByteInput& input, std::string& name) {
  const std::uint64_t length = read_little_endian(input, sizeof(std::uint32_t));
  if (!name.empty() || length == 0 || length > most_rbd_name_bytes)
    throw input.damage("the name of a snapshot is empty, too long or given twice");
  name = input.read(length);
}

// Gives the tag that follows them.
char read_description(ByteInput& input, format::Shipment& shipment) {
  for (;;) {
    const char tag = input.read(1).front();
    if (tag == 'f' || tag == 't') {
      read_name(input, tag == 'f' ? shipment.base_name : shipment.snapshot);
    } else if (tag == 's') {
      const std::uint64_t size = read_little_endian(input);
      if (shipment.size_bytes != 0 || size == 0 || size > UINT64_MAX - sector_bytes)
        throw input.damage("its size is zero, too large or given twice");
      shipment.size_bytes = (size + sector_bytes - 1) / sector_bytes * sector_bytes;
    } else {
      if (shipment.size_bytes == 0 && shipment.base_name.empty()) throw input.damage("it gives no size");
      return tag;
    }
  }
}

class RbdDiffWriter final : public StreamWriter {
 public:
  RbdDiffWriter(const format::Shipment& shipment, FrameWriter::Write write)
      : write_(std::move(write)), size_bytes_(shipment.size_bytes) {
    write_(std::string(rbd_diff_banner) + (shipment.base ? name_record('f', shipment.base_name) : "") +
           name_record('t', shipment.snapshot) + 's' + little_endian(size_bytes_));
  }

  [[nodiscard]] bool needs_fingerprints() const override { return false; }
  void add(const format::ChangeBatch& batch, std::string_view blocks) override {
    for (const format::ChangeBatch::Run& run : batch.runs) {
      const bool has_data = run.kind == format::ChangeBatch::Run::Kind::data;
      const std::uint64_t offset = raw(run.first) * block_bytes;
      const std::uint64_t length = std::min(run.count * block_bytes, size_bytes_ - offset);
      write_((has_data ? 'w' : 'z') + little_endian(offset) + little_endian(length));
      if (!has_data) continue;
      write_(blocks.substr(0, length));
      blocks.remove_prefix(run.count * block_bytes);
    }
  }
  void finish() override { write_("e"); }

 private:
  const FrameWriter::Write write_;
  const std::uint64_t size_bytes_;
};

}  // namespace

std::unique_ptr<StreamWriter> begin_rbd_diff(const format::Shipment& shipment,
                                             const FrameWriter::Write& write) {
  return std::make_unique<RbdDiffWriter>(shipment, write);
}

void read_rbd_diff(ByteInput& input, StreamTarget& target) {
  format::Shipment shipment;
  char tag = read_description(input, shipment);
  target.begin(std::move(shipment));
  for (; tag != 'e'; tag = input.read(1).front()) {
    if (tag != 'w' && tag != 'z')
      throw input.damage(
          fmt::format("a record has the tag \"{}\", which does not belong there", printable({&tag, 1})));
    std::uint64_t offset = read_little_endian(input);
    std::uint64_t length = read_little_endian(input);
    if (tag == 'z') target.zero(offset, length);
    while (tag == 'w' && length > 0) {
      const std::uint64_t piece = std::min(length, rbd_piece_bytes - offset % rbd_piece_bytes);
      target.write(offset, input.read(piece));
      offset += piece;
      length -= piece;
    }
  }
}

}  // namespace slade::ctl
