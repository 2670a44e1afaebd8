#pragma once

#include <sys/uio.h>

#include <chrono>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/base/units.h"
#include "core/io/task.h"
#include "core/io/waiting.h"
#include "nbd-frontend/tls.h"

namespace slade::nbd {

// Buffered reading and whole writes on a connected socket, on the current reactor. When the peer has
// gone, calls throw an Error with Cause::hang_up. One reader and one writer at a time.
class Socket {
 public:
  using Time = std::chrono::steady_clock::time_point;
  static constexpr std::size_t buffer_bytes = 64 * kib;

  explicit Socket(int descriptor);

  // From here on all is encrypted. Gives what the client has proved, or throws.
  Task<Proof> start_tls(std::shared_ptr<const TlsCredentials> credentials);
  // Ends TLS in good order, if that needs no waiting. Nothing may be under way.
  void say_goodbye();

  // The next `count` bytes, at most buffer_bytes. They are valid until the next read.
  Task<std::string_view> take(std::size_t count);
  Task<> read(std::span<std::byte> into);
  Task<> skip(std::uint64_t count);

  // May change the elements of `pieces`.
  Task<> send(std::span<iovec> pieces);
  Task<> send(std::string bytes);

  // Since when a read() or send() under way has hardly moved; the end of time if there is none. One other
  // thread may call it, and must do so often.
  Time stalled_since(Time now);
  // Whether the network has failed, which the peer may not know.
  [[nodiscard]] bool has_timed_out() const { return has_timed_out_; }
  // Whether the connection has failed in any way. A firewall can reset it behind the peer's back.
  [[nodiscard]] bool has_failed() const { return has_failed_; }

  // Whether the peer will send no more, though what it has sent may still be unread.
  [[nodiscard]] bool peer_has_hung_up() const;
  // The last `count` unread bytes, or all of them if there are fewer.
  // Only after the peer has hung up, and not during a read.
  std::string unread_tail(std::size_t count);

 private:
  Task<std::size_t> receive(std::span<std::byte> into);
  Task<std::size_t> receive_raw(std::span<std::byte> into);
  std::size_t transferred(int result);
  Task<std::size_t> receive_encrypted(std::span<std::byte> into);
  Task<> feed_tls();
  Task<> send_raw(std::span<iovec> pieces);
  Task<> send_tls_output();
  Task<> send_encrypted(std::span<iovec> pieces);
  std::string_view consume(std::size_t most);

  int descriptor_;
  std::vector<char> buffer_;
  std::size_t begin_ = 0;
  std::size_t end_ = 0;
  std::unique_ptr<TlsSession> tls_;
  std::vector<std::byte> ciphertext_;
  bool is_sending_tls_output_ = false;
  Condition tls_output_sent_;
  bool has_timed_out_ = false;
  bool has_failed_ = false;
  std::atomic<std::int64_t> moved_bytes_ = 0;
  std::int64_t moved_at_last_progress_ = 0;
  Time last_progress_{};
  std::atomic<Time> reading_since_ = Time::max();
  std::atomic<Time> sending_since_ = Time::max();
};

}  // namespace slade::nbd
