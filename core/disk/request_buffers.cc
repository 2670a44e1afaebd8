#include "core/disk/request_buffers.h"

#include <algorithm>

namespace slade {
namespace {

// 128 KiB at any offset.
constexpr std::size_t most_fallback_blocks = 33;
constexpr std::uint64_t piece_bytes = 4 * mib;
// A connection may have in flight a quarter of the buffer pool, within these bounds.
constexpr std::size_t least_allowance_bytes = piece_bytes + 256 * kib;
constexpr std::size_t most_allowance_bytes = 16 * mib;

}  // namespace

std::size_t RequestBuffers::count_pieces(std::uint64_t offset, std::uint64_t length) {
  return (offset % block_bytes + length + piece_bytes - 1) / piece_bytes;
}

RequestBuffers::Borrower::Borrower(RequestBuffers& buffers)
    : buffers_(buffers),
      most_bytes_in_flight_(
          std::clamp(buffers.pools_.main.size_bytes() / 4, least_allowance_bytes, most_allowance_bytes)),
      in_flight_(most_bytes_in_flight_) {}

Task<RequestBuffers::Piece> RequestBuffers::Borrower::next_piece(std::uint64_t offset, std::uint64_t end,
                                                                 std::function<Task<>()> when_short) {
  Piece piece;
  piece.offset = offset;
  piece.length = static_cast<std::uint32_t>(std::min(end - offset, piece_bytes - offset % block_bytes));
  piece.permit =
      co_await in_flight_.take(std::max<std::size_t>(piece.length, most_bytes_in_flight_ / most_requests));
  const std::size_t blocks = BlockRange::covering(offset, piece.length).count();
  if (std::optional<Buffer> free = buffers_.pools_.main.try_acquire(blocks)) {
    piece.buffer = std::move(*free);
    co_return piece;
  }
  if (when_short) co_await when_short();
  piece.buffer = co_await borrow(blocks);
  co_return piece;
}

Task<Buffer> RequestBuffers::Borrower::borrow(std::size_t blocks) {
  const Pools pools = buffers_.pools_;
  for (;;) {
    if (std::optional<Buffer> free = pools.main.try_acquire(blocks)) co_return std::move(*free);
    if (blocks > most_fallback_blocks) co_return co_await pools.main.acquire(blocks);
    if (fallback_in_use_.expired()) break;
    buffers_.has_waited_for_fallback_ = true;
    co_await fallback_returned_->wait();
  }
  Buffer fallback = co_await pools.fallbacks.acquire(blocks);
  std::byte* const first = fallback.bytes().data();
  // The weak pointer keeps the deleter alive, so that has to let go of the buffer itself.
  std::shared_ptr<std::byte> memory(
      first, [fallback = std::move(fallback), returned = fallback_returned_](std::byte* /*memory*/) mutable {
        fallback = {};
        returned->notify_all();
      });
  fallback_in_use_ = memory;
  co_return Buffer(std::move(memory), blocks * block_bytes, true);
}

bool RequestBuffers::have_run_short(std::chrono::nanoseconds patience) {
  return has_waited_for_fallback_.exchange(false) ||
         std::max(pools_.main.longest_wait(), pools_.fallbacks.longest_wait()) >= patience;
}

}  // namespace slade
