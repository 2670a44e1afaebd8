#include "nbd-frontend/request_buffers.h"

#include <algorithm>

namespace slade::nbd {
namespace {

// 128 KiB at any offset.
constexpr std::size_t most_spare_blocks = 33;

}  // namespace

Task<Buffer> RequestBuffers::Borrower::borrow(std::size_t blocks) {
  const Pools pools = buffers_.pools_;
  for (;;) {
    if (std::optional<Buffer> free = pools.main.try_acquire(blocks)) co_return std::move(*free);
    if (blocks > most_spare_blocks) co_return co_await pools.main.acquire(blocks);
    if (spare_in_use_.expired()) break;
    buffers_.has_waited_for_spare_ = true;
    co_await spare_returned_->wait();
  }
  Buffer spare = co_await pools.spares.acquire(blocks);
  std::byte* const first = spare.bytes().data();
  // The weak pointer keeps the deleter alive, so that has to let go of the buffer itself.
  std::shared_ptr<std::byte> memory(
      first, [spare = std::move(spare), returned = spare_returned_](std::byte* /*memory*/) mutable {
        spare = {};
        returned->notify_all();
      });
  spare_in_use_ = memory;
  co_return Buffer(std::move(memory), blocks * block_bytes);
}

bool RequestBuffers::have_run_short(std::chrono::nanoseconds patience) {
  return has_waited_for_spare_.exchange(false) ||
         std::max(pools_.main.longest_wait(), pools_.spares.longest_wait()) >= patience;
}

}  // namespace slade::nbd
