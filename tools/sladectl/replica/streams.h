#pragma once

#include "core/format/shipment.h"
#include "tools/sladectl/replica/frames.h"

// The two formats in which a snapshot is kept in a file: SLADE's own, and that of `rbd export-diff`.
namespace slade::ctl {

inline constexpr std::string_view slade_stream_banner = "slade stream 1\n";
inline constexpr std::string_view rbd_diff_banner = "rbd diff v1\n";

// Is told what a stream has, as replication::Receiver wants it.
class StreamTarget {
 public:
  virtual ~StreamTarget() = default;

  virtual void begin(format::Shipment shipment) = 0;
  virtual std::vector<bool> offer(const format::ChangeBatch& batch) = 0;
  virtual void deliver(std::string_view blocks) = 0;
  virtual void write(std::uint64_t offset, std::string_view bytes) = 0;
  virtual void zero(std::uint64_t offset, std::uint64_t length) = 0;
};

// Recognises either format. It returns only if the stream was whole, and nothing followed it.
void read_stream(ByteInput& input, StreamTarget& target);

// Both are given what follows the banner.
void read_slade_stream(ByteInput& input, StreamTarget& target);
void read_rbd_diff(ByteInput& input, StreamTarget& target);

// Each is given the data blocks of each batch, end to end.
class StreamWriter {
 public:
  virtual ~StreamWriter() = default;

  [[nodiscard]] virtual bool needs_fingerprints() const = 0;
  virtual void add(const format::ChangeBatch& batch, std::string_view blocks) = 0;
  virtual void finish() = 0;
};

std::unique_ptr<StreamWriter> begin_slade_stream(const format::Shipment& shipment,
                                                 const FrameWriter::Write& write);
std::unique_ptr<StreamWriter> begin_rbd_diff(const format::Shipment& shipment,
                                             const FrameWriter::Write& write);

}  // namespace slade::ctl
