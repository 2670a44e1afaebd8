#include "tools/sladectl/replica/packing.h"

#include <zstd.h>

#include "core/format/frames.h"
#include "core/format/shipment.h"

namespace slade::ctl {
namespace {

constexpr int most_window_log = 23;
constexpr std::size_t most_piece_bytes = format::ChangeBatch::most_blocks * block_bytes;

bool seems_compressible(std::string_view blocks) {
  constexpr std::size_t sample_stride = 32 * block_bytes;
  for (std::size_t at = 0; at < blocks.size(); at += sample_stride) {
    if (format::is_compressible(std::as_bytes(std::span(blocks.substr(at, block_bytes))))) return true;
  }
  return false;
}

}  // namespace

StreamPacker::StreamPacker(Effort effort) : context_(ZSTD_createCCtx(), ZSTD_freeCCtx) {
  ZSTD_CCtx_setParameter(context_.get(), ZSTD_c_compressionLevel, effort == Effort::least ? 1 : 3);
  packed_.resize(ZSTD_compressBound(most_piece_bytes) + block_bytes);
}

StreamPacker::Piece StreamPacker::pack(std::string_view blocks) {
  if (blocks.empty() || (!has_last_shrunk_ && !seems_compressible(blocks)))
    return {FrameType::plain_data, blocks};
  ZSTD_inBuffer in{blocks.data(), blocks.size(), 0};
  ZSTD_outBuffer out{packed_.data(), packed_.size(), 0};
  const std::size_t left = ZSTD_compressStream2(context_.get(), &out, &in, ZSTD_e_flush);
  if (left != 0) throw Error(EIO, "cannot compress: {}", ZSTD_getErrorName(left));
  has_last_shrunk_ = out.pos < blocks.size();
  return {FrameType::data, {packed_.data(), out.pos}};
}

// A byte to spare shows a piece that is too long.
StreamUnpacker::StreamUnpacker()
    : context_(ZSTD_createDCtx(), ZSTD_freeDCtx), unpacked_(most_piece_bytes + 1, '\0') {
  ZSTD_DCtx_setParameter(context_.get(), ZSTD_d_windowLogMax, most_window_log);
}

std::string_view StreamUnpacker::unpack(const Frame& frame) {
  const std::string_view piece = frame.payload;
  if (!frame.has_blocks()) throw Error(Cause::damage, "some blocks are missing");
  if (frame.type == FrameType::plain_data) {
    if (piece.size() % block_bytes == 0 && piece.size() <= most_piece_bytes) return piece;
    throw Error(Cause::damage, "some blocks have the wrong length");
  }
  ZSTD_inBuffer in{piece.data(), piece.size(), 0};
  ZSTD_outBuffer out{unpacked_.data(), unpacked_.size(), 0};
  while (in.pos < in.size && out.pos < out.size) {
    const std::size_t result = ZSTD_decompressStream(context_.get(), &out, &in);
    if (ZSTD_isError(result) != 0)
      throw Error(Cause::damage, "some blocks cannot be unpacked: {}", ZSTD_getErrorName(result));
  }
  if (out.pos % block_bytes != 0) throw Error(Cause::damage, "some blocks unpack to the wrong length");
  return {unpacked_.data(), out.pos};
}

}  // namespace slade::ctl
