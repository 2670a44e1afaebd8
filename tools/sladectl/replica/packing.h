#pragma once

#include <memory>
#include <string>

#include "tools/sladectl/replica/frames.h"

struct ZSTD_CCtx_s;
struct ZSTD_DCtx_s;

// One zstd stream in pieces, of which each can be unpacked as soon as it has come.
namespace slade::ctl {

class StreamPacker {
 public:
  // Between two pools of one host, time counts for more than bytes.
  enum class Effort { least, usual };

  explicit StreamPacker(Effort effort);

  struct Piece {
    FrameType type{};
    std::string_view bytes;
  };
  // It is valid until the next call, while `blocks` are.
  Piece pack(std::string_view blocks);

 private:
  std::unique_ptr<ZSTD_CCtx_s, std::size_t (*)(ZSTD_CCtx_s*)> context_;
  std::string packed_;
  bool has_last_shrunk_ = true;
};

class StreamUnpacker {
 public:
  StreamUnpacker();

  // Throws Cause::damage unless it is whole blocks, and at most a batch of them. It is valid until the next
  // call, while the frame is.
  std::string_view unpack(const Frame& frame);

 private:
  std::unique_ptr<ZSTD_DCtx_s, std::size_t (*)(ZSTD_DCtx_s*)> context_;
  std::string unpacked_;
};

}  // namespace slade::ctl
