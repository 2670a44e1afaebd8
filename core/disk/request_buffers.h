#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <memory>

#include "core/io/buffer_pool.h"
#include "core/io/waiting.h"

namespace slade {

// The memory for requests' data. When clients have taken all of the main pool, each connection can still
// borrow one small buffer from the fallbacks. Thread-safe.
class RequestBuffers {
 public:
  // They must outlive every buffer, and a write keeps its own until the device has it.
  struct Pools {
    BufferPool& main;
    BufferPool& fallbacks;
  };

  // Reads and writes are done in pieces, so that no buffer is large.
  struct Piece {
    std::uint64_t offset = 0;
    std::uint32_t length = 0;
    Allowance::Permit permit{};
    Buffer buffer{};

    [[nodiscard]] std::span<std::byte> data() const {
      return buffer.bytes().subspan(offset % block_bytes, length);
    }
  };
  static std::size_t count_pieces(std::uint64_t offset, std::uint64_t length);

  // One connection's use of them, on its reactor. It also bounds what the connection has in flight, and must
  // outlive its permits.
  class Borrower {
   public:
    static constexpr std::size_t most_requests = 256;

    explicit Borrower(RequestBuffers& buffers);

    // For a request without data, of a kind of which so many may be in flight.
    Task<Allowance::Permit> take_permit(std::size_t at_once = most_requests) {
      return in_flight_.take(most_bytes_in_flight_ / at_once);
    }
    // The first piece of a range. One call at a time. If buffers are short, it first awaits `when_short`.
    Task<Piece> next_piece(std::uint64_t offset, std::uint64_t end, std::function<Task<>()> when_short = {});

   private:
    Task<Buffer> borrow(std::size_t blocks);

    RequestBuffers& buffers_;
    const std::size_t most_bytes_in_flight_;
    Allowance in_flight_;
    const std::shared_ptr<Condition> fallback_returned_ = std::make_shared<Condition>();
    std::weak_ptr<std::byte> fallback_in_use_;
  };

  explicit RequestBuffers(Pools pools) : pools_(pools) {}

  // Whether a request has been in line for this long, or one has waited for its connection's fallback since
  // the last call.
  bool have_run_short(std::chrono::nanoseconds patience);

 private:
  const Pools pools_;
  std::atomic<bool> has_waited_for_fallback_ = false;
};

}  // namespace slade
