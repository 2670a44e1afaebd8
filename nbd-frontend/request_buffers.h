#pragma once

#include <atomic>
#include <chrono>
#include <memory>

#include "core/io/buffer_pool.h"
#include "core/io/waiting.h"

namespace slade::nbd {

// The memory for requests' data. When clients have taken all of the main pool, each connection can still
// borrow one small buffer from the fallbacks. Thread-safe.
class RequestBuffers {
 public:
  // They must outlive every buffer, and a write keeps its own until the device has it.
  struct Pools {
    BufferPool& main;
    BufferPool& fallbacks;
  };

  // One connection's use of them, on its reactor.
  class Borrower {
   public:
    explicit Borrower(RequestBuffers& buffers) : buffers_(buffers) {}
    // Nothing if the main pool has none free.
    std::optional<Buffer> try_to_borrow(std::size_t blocks) const {
      return buffers_.pools_.main.try_acquire(blocks);
    }
    // One call at a time.
    Task<Buffer> borrow(std::size_t blocks);

   private:
    RequestBuffers& buffers_;
    const std::shared_ptr<Condition> fallback_returned_ = std::make_shared<Condition>();
    std::weak_ptr<std::byte> fallback_in_use_;
  };

  explicit RequestBuffers(Pools pools) : pools_(pools) {}

  [[nodiscard]] std::size_t size_bytes() const { return pools_.main.size_bytes(); }
  // Whether a request has been in line for this long, or one has waited for its connection's fallback since
  // the last call.
  bool have_run_short(std::chrono::nanoseconds patience);

 private:
  const Pools pools_;
  std::atomic<bool> has_waited_for_fallback_ = false;
};

}  // namespace slade::nbd
