#include "nbd-frontend/socket.h"

#include <absl/cleanup/cleanup.h>
#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include <climits>
#include <cstring>

#include "core/base/error.h"
#include "core/io/device.h"
#include "core/io/reactor.h"

namespace slade::nbd {
namespace {

// The default makes a large reply wait for the client several times. The kernel caps the request.
constexpr int send_buffer_bytes = 2 * 1024 * 1024;
// Below this, a read goes through the buffer, and so brings in the requests behind it too.
constexpr std::size_t least_direct_read_bytes = Socket::buffer_bytes / 2;

// TLS encrypts about this much, and then sends it.
constexpr std::size_t tls_batch_bytes = 128 * kib;
// A host that has died without a word must not keep its volume in use for hours.
constexpr int seconds_between_probes = 15;

// A trickle of less than this is no progress.
constexpr std::int64_t least_progress_bytes = 16 * kib;

class Stopwatch {
 public:
  explicit Stopwatch(std::atomic<Socket::Time>& since) : since_(since) {
    since_.store(std::chrono::steady_clock::now(), std::memory_order_relaxed);
  }
  ~Stopwatch() { since_.store(Socket::Time::max(), std::memory_order_relaxed); }

 private:
  std::atomic<Socket::Time>& since_;
};

}  // namespace

Socket::Socket(int descriptor) : descriptor_(descriptor), buffer_(buffer_bytes) {
  const int on = 1;
  const bool is_tcp = setsockopt(descriptor_, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) == 0;
  if (is_tcp) {
    setsockopt(descriptor_, SOL_SOCKET, SO_KEEPALIVE, &on, sizeof on);
    for (const int option : {TCP_KEEPIDLE, TCP_KEEPINTVL})
      setsockopt(descriptor_, IPPROTO_TCP, option, &seconds_between_probes, sizeof(int));
  }
  // TCP sizes its own buffer better.
  if (!is_tcp) setsockopt(descriptor_, SOL_SOCKET, SO_SNDBUF, &send_buffer_bytes, sizeof send_buffer_bytes);
}

std::size_t Socket::transferred(int result) {
  if (Reactor::may_be_repeated(result)) return 0;
  has_timed_out_ = has_timed_out_ || (result < 0 && result != -ECONNRESET && result != -EPIPE);
  has_failed_ = has_failed_ || (result < 0 && result != -EPIPE);
  if (result < 0) throw Error::system(ECONNRESET, "the connection failed");
  if (result == 0) throw Error(Cause::hang_up, "the client hung up");
  moved_bytes_.store(moved_bytes_.load(std::memory_order_relaxed) + result, std::memory_order_relaxed);
  return static_cast<std::size_t>(result);
}

// A send ends only once most of the kernel's buffer has drained, so the buffer is watched too.
Socket::Time Socket::stalled_since(Time now) {
  const Time busy_since = std::min(reading_since_.load(), sending_since_.load());
  if (busy_since == Time::max()) return busy_since;
  int unsent = 0;
  ioctl(descriptor_, SIOCOUTQ, &unsent);
  const std::int64_t moved = moved_bytes_.load(std::memory_order_relaxed) - unsent;
  if (moved >= moved_at_last_progress_ + least_progress_bytes) last_progress_ = now;
  if (last_progress_ == now || moved < moved_at_last_progress_) moved_at_last_progress_ = moved;
  return std::max(busy_since, last_progress_);
}

Task<Proof> Socket::start_tls(std::shared_ptr<const TlsCredentials> credentials) {
  tls_ = std::make_unique<TlsSession>(std::move(credentials));
  ciphertext_.resize(buffer_bytes);
  // What came in the clear behind the request must never pass for part of the encrypted stream.
  tls_->feed(std::as_bytes(std::span(consume(end_ - begin_))));
  for (;;) {
    std::optional<Proof> proof;
    try {
      proof = tls_->shake_hands();
    } catch (const Error&) {
      say_goodbye();
      throw;
    }
    co_await send_tls_output();
    if (proof) co_return *proof;
    co_await feed_tls();
  }
}

void Socket::say_goodbye() {
  if (!tls_) return;
  tls_->say_goodbye();
  const std::string last_words = tls_->take_output();
  ::send(descriptor_, last_words.data(), last_words.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
}

Task<> Socket::feed_tls() {
  const std::size_t count = co_await receive_raw(ciphertext_);
  tls_->feed(std::span(ciphertext_).first(count));
}

Task<std::size_t> Socket::receive_raw(std::span<std::byte> into) {
  const int result = co_await Reactor::current().receive(descriptor_, into, 0);
  co_return transferred(result);
}

Task<std::size_t> Socket::receive_encrypted(std::span<std::byte> into) {
  for (;;) {
    if (const std::size_t count = tls_->decrypt(into); count > 0) co_return count;
    // The client may be waiting for TLS's own answer, such as the refusal to renegotiate.
    if (!is_sending_tls_output_) co_await send_tls_output();
    co_await feed_tls();
  }
}

Task<std::size_t> Socket::receive(std::span<std::byte> into) {
  return tls_ ? receive_encrypted(into) : receive_raw(into);
}

std::string_view Socket::consume(std::size_t most) {
  const std::string_view taken(buffer_.data() + begin_, std::min(most, end_ - begin_));
  begin_ += taken.size();
  return taken;
}

Task<std::string_view> Socket::take(std::size_t count) {
  while (end_ - begin_ < count) {
    std::memmove(buffer_.data(), buffer_.data() + begin_, end_ - begin_);
    end_ -= std::exchange(begin_, 0);
    const std::size_t received = co_await receive(std::as_writable_bytes(std::span(buffer_).subspan(end_)));
    end_ += received;
  }
  co_return consume(count);
}

Task<> Socket::read(std::span<std::byte> into) {
  const Stopwatch stopwatch(reading_since_);
  std::string_view buffered = consume(into.size());
  for (;;) {
    std::memcpy(into.data(), buffered.data(), buffered.size());
    into = into.subspan(buffered.size());
    while (into.size() >= least_direct_read_bytes) {
      const std::size_t received = co_await receive(into);
      into = into.subspan(received);
    }
    if (into.empty()) co_return;
    buffered = co_await take(into.size());
  }
}

Task<> Socket::skip(std::uint64_t count) {
  while (count > 0) {
    const std::string_view skipped = co_await take(std::min<std::uint64_t>(count, buffer_bytes));
    count -= skipped.size();
  }
}

Task<> Socket::send(std::span<iovec> pieces) {
  const Stopwatch stopwatch(sending_since_);
  Task<> sending = tls_ ? send_encrypted(pieces) : send_raw(pieces);
  co_await sending;
}

Task<> Socket::send_encrypted(std::span<iovec> pieces) {
  while (!pieces.empty()) {
    for (std::size_t room = tls_batch_bytes; room > 0 && !pieces.empty();) {
      const std::size_t count = std::min(room, pieces.front().iov_len);
      tls_->encrypt({static_cast<const std::byte*>(pieces.front().iov_base), count});
      pieces = skip_bytes(pieces, count);
      room -= count;
    }
    co_await send_tls_output();
  }
}

Task<> Socket::send_tls_output() {
  while (is_sending_tls_output_) co_await tls_output_sent_.wait();
  is_sending_tls_output_ = true;
  const auto pass_on = [this] {
    is_sending_tls_output_ = false;
    tls_output_sent_.notify_all();
  };
  const absl::Cleanup sent = pass_on;
  for (std::string bytes = tls_->take_output(); !bytes.empty(); bytes = tls_->take_output()) {
    iovec piece{bytes.data(), bytes.size()};
    co_await send_raw(std::span(&piece, 1));
  }
}

Task<> Socket::send_raw(std::span<iovec> pieces) {
  while (!pieces.empty()) {
    msghdr message{};
    message.msg_iov = pieces.data();
    message.msg_iovlen = std::min<std::size_t>(pieces.size(), IOV_MAX);
    const int result = co_await Reactor::current().send(descriptor_, message);
    pieces = skip_bytes(pieces, transferred(result));
  }
}

Task<> Socket::send(std::string bytes) {
  iovec piece{bytes.data(), bytes.size()};
  co_await send(std::span(&piece, 1));
}

bool Socket::peer_has_hung_up() const {
  pollfd watched{descriptor_, POLLRDHUP, 0};
  return poll(&watched, 1, 0) > 0;
}

// It takes all that is left into the buffer. The kernel's own limits bound that.
std::string Socket::unread_tail(std::size_t count) {
  std::vector<std::byte> piece(buffer_bytes);
  const auto keep = [&](std::size_t length) {
    buffer_.resize(std::max(buffer_.size(), end_ + length));
    std::memcpy(&buffer_[std::exchange(end_, end_ + length)], piece.data(), length);
  };
  for (ssize_t length = 0; (length = recv(descriptor_, piece.data(), piece.size(), MSG_DONTWAIT)) > 0;) {
    tls_ ? tls_->feed(std::span(piece).first(static_cast<std::size_t>(length)))
         : keep(static_cast<std::size_t>(length));
  }
  try {
    for (std::size_t length = 0; tls_ && (length = tls_->decrypt(piece)) > 0;) keep(length);
  } catch (const Error& error) {
    if (!error.is(Cause::hang_up)) throw;
  }
  const std::size_t length = std::min(count, end_ - begin_);
  return {buffer_.data() + end_ - length, length};
}

}  // namespace slade::nbd
