#include "nbd-frontend/socket.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include <climits>
#include <cstring>

#include "core/error.h"
#include "core/io/device.h"
#include "core/io/reactor.h"

namespace slade::nbd {
namespace {

// The default makes a large reply wait for the client several times. The kernel caps the request.
constexpr int send_buffer_bytes = 2 * 1024 * 1024;
// Below this, a read goes through the buffer, and so brings in the requests behind it too.
constexpr std::size_t least_direct_read_bytes = Socket::buffer_bytes / 2;

std::size_t transferred(int result) {
  if (result == -EINTR || result == -EAGAIN) return 0;
  if (result < 0) throw Error::system(ECONNRESET, "the connection failed");
  if (result == 0) throw Error(ECONNRESET, "the client hung up");
  return static_cast<std::size_t>(result);
}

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
  // TCP sizes its own buffer better.
  if (!is_tcp) setsockopt(descriptor_, SOL_SOCKET, SO_SNDBUF, &send_buffer_bytes, sizeof send_buffer_bytes);
}

Task<std::size_t> Socket::receive(std::span<std::byte> into, int flags) const {
  const int result = co_await Reactor::current().receive(descriptor_, into, flags);
  co_return transferred(result);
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
    const std::size_t received =
        co_await receive(std::as_writable_bytes(std::span(buffer_).subspan(end_)), 0);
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
      const std::size_t received = co_await receive(into, MSG_WAITALL);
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

std::string Socket::unread_tail(std::size_t count) const {
  int queued = 0;
  if (ioctl(descriptor_, FIONREAD, &queued) != 0) queued = 0;
  std::string unread(buffer_.data() + begin_, end_ - begin_);
  const std::size_t buffered = unread.size();
  unread.resize(buffered + static_cast<std::size_t>(queued));
  const ssize_t peeked =
      recv(descriptor_, &unread[buffered], unread.size() - buffered, MSG_PEEK | MSG_DONTWAIT);
  unread.resize(buffered + static_cast<std::size_t>(std::max<ssize_t>(peeked, 0)));
  return unread.substr(unread.size() - std::min(count, unread.size()));
}

}  // namespace slade::nbd
