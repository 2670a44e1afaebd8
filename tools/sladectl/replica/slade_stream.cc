#include "tools/sladectl/replica/packing.h"
#include "tools/sladectl/replica/streams.h"

namespace slade::ctl {
namespace {

class SladeStreamWriter final : public StreamWriter {
 public:
  SladeStreamWriter(const format::Shipment& shipment, const FrameWriter::Write& write) : frames_(write) {
    write(slade_stream_banner);
    frames_.write(FrameType::shipment, format::encode(shipment));
  }

  [[nodiscard]] bool needs_fingerprints() const override { return true; }
  void add(const format::ChangeBatch& batch, std::string_view blocks) override {
    frames_.write(FrameType::changes, format::encode(batch));
    const StreamPacker::Piece piece = packer_.pack(blocks);
    frames_.write(piece.type, piece.bytes);
  }
  void finish() override { frames_.write(FrameType::end); }

 private:
  FrameWriter frames_;
  StreamPacker packer_{StreamPacker::Effort::usual};
};

}  // namespace

std::unique_ptr<StreamWriter> begin_slade_stream(const format::Shipment& shipment,
                                                 const FrameWriter::Write& write) {
  return std::make_unique<SladeStreamWriter>(shipment, write);
}

void read_slade_stream(ByteInput& input, StreamTarget& target) {
  FrameReader frames(input);
  format::Shipment shipment = format::decode_shipment(frames.read(FrameType::shipment));
  if (!shipment.lineage.own) throw input.damage("its snapshot has no identity");
  target.begin(std::move(shipment));
  StreamUnpacker unpacker;
  for (Frame frame = frames.read(); frame.type != FrameType::end; frame = frames.read()) {
    if (frame.type != FrameType::changes) throw input.damage("a frame is out of place");
    const format::ChangeBatch batch = format::decode_change_batch(frame.payload);
    const Frame data = frames.read();
    const std::string_view blocks = unpacker.unpack(data);
    const std::vector<bool> is_wanted = target.offer(batch);
    if (blocks.size() != is_wanted.size() * block_bytes)
      throw input.damage("it has other blocks than it lists");
    std::string wanted;
    for (std::size_t i = 0; i < is_wanted.size(); ++i) {
      if (is_wanted[i]) wanted += blocks.substr(i * block_bytes, block_bytes);
    }
    target.deliver(wanted);
  }
}

}  // namespace slade::ctl
