#include "tools/sladectl/attach/relay.h"

#include <libnbd.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <climits>
#include <nlohmann/json.hpp>
#include <thread>

#include "core/base/bytes.h"

namespace slade::ctl {
namespace {

constexpr int milliseconds_for_a_request = 10;
constexpr std::chrono::milliseconds wait_for_daemon{100};

bool has_hung_up(const FileDescriptor& socket) {
  pollfd watched{socket.get(), POLLRDHUP, 0};
  return poll(&watched, 1, 0) > 0;
}

int unread_bytes(const FileDescriptor& socket) {
  int count = 0;
  ioctl(socket.get(), FIONREAD, &count);
  return count;
}

bool fill_from(const FileDescriptor& socket, std::string& bytes) {
  for (std::size_t done = 0; done < bytes.size();) {
    const ssize_t length = TEMP_FAILURE_RETRY(read(socket.get(), bytes.data() + done, bytes.size() - done));
    if (length <= 0) return false;
    done += static_cast<std::size_t>(length);
  }
  return true;
}

int pass_on(nbd_handle* daemon, const nbd::Request& request, std::string& data) {
  // libnbd's flags have the values that they have on the wire.
  switch (request.command) {
    case nbd::Command::read: return nbd_pread(daemon, data.data(), data.size(), request.offset, 0);
    case nbd::Command::write:
      return nbd_pwrite(daemon, data.data(), data.size(), request.offset, request.flags);
    case nbd::Command::flush: return nbd_flush(daemon, 0);
    case nbd::Command::trim: return nbd_trim(daemon, request.length, request.offset, request.flags);
    case nbd::Command::write_zeroes: return nbd_zero(daemon, request.length, request.offset, request.flags);
    default: return -1;
  }
}

}  // namespace

Relay::Relay(std::filesystem::path pool, Attachment attachment)
    : pool_(std::move(pool)), attachment_(std::move(attachment)), daemon_(nullptr, nbd_close) {}

void Relay::replace_dead_links(NbdDriver& driver) {
  for (;;) {
    std::array<int, 2> ends{};
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0)
      throw Error::system(errno, "cannot make a socket");
    FileDescriptor ours(ends[0]);
    Connections offer;
    offer.sockets.emplace_back(ends[1]);
    // The kernel must never wait to send: a signal would cut the request short, and may cost the connection.
    const int room = INT_MAX / 2;
    setsockopt(ends[1], SOL_SOCKET, SO_SNDBUFFORCE, &room, sizeof room);
    driver.reconnect(attachment_.device, attachment_.label(), offer);
    offer.sockets.clear();
    if (has_hung_up(ours)) return;
    links_.push_front({std::move(ours)});
  }
}

void Relay::step() {
  send_reply();
  std::vector<pollfd> watched;
  for (const Link& link : links_) watched.push_back({link.socket.get(), POLLIN, 0});
  if (poll(watched.data(), watched.size(), milliseconds_for_a_request) <= 0) return;
  const auto ready = std::ranges::find_if(watched, [](const pollfd& each) { return each.revents != 0; });
  links_.splice(links_.end(), links_, std::next(links_.begin(), ready - watched.begin()));
  if (!receive(links_.back())) links_.pop_back();
}

// False if the link has ended.
bool Relay::receive(Link& link) {
  std::string header(nbd::Request::wire_bytes, '\0');
  if (has_hung_up(link.socket) || !fill_from(link.socket, header)) return false;
  const std::optional<nbd::Request> request = nbd::parse_request(header);
  if (!request || request->command == nbd::Command::disconnect) return false;
  std::string data(request->carries_data() ? request->length : 0, '\0');
  const bool is_write = request->command == nbd::Command::write;
  if (is_write && !fill_from(link.socket, data)) return false;
  link.owed_bytes -= std::ssize(header) + (is_write ? std::ssize(data) : 0);

  const int error = carry_out(*request, data, link);
  if (has_hung_up(link.socket)) return false;
  ByteWriter reply;
  reply.fixed(nbd::simple_reply_magic).fixed(static_cast<std::uint32_t>(error)).fixed(request->cookie);
  if (error == 0 && !is_write) reply.bytes(data);
  reply_ = reply.take();
  return true;
}

int Relay::carry_out(const nbd::Request& request, std::string& data, const Link& link) {
  // What the kernel has given up on, it sends again, and newer writes may follow that.
  while (!has_hung_up(link.socket)) {
    try {
      if (!daemon_) daemon_ = open_export(attachment_.ask_about_volume(pool_));
      if (pass_on(daemon_.get(), request, data) == 0) return 0;
      // The kernel makes EIO of every error.
      if (nbd_aio_is_ready(daemon_.get()) == 1) return EIO;
      daemon_.reset();
    } catch (const Error& error) {
      if (error.is(Cause::missing)) return EIO;
      std::this_thread::sleep_for(wait_for_daemon);
    }
  }
  return EIO;
}

void Relay::send_reply() {
  const std::string reply = std::exchange(reply_, {});
  for (std::string_view rest = reply; !rest.empty();) {
    const ssize_t sent =
        TEMP_FAILURE_RETRY(send(links_.back().socket.get(), rest.data(), rest.size(), MSG_NOSIGNAL));
    if (sent < 0) return links_.pop_back();
    rest.remove_prefix(static_cast<std::size_t>(sent));
  }
}

bool Relay::holds_last_reply() const {
  return !reply_.empty() &&
         std::ranges::all_of(links_, [](const Link& link) { return unread_bytes(link.socket) == 0; });
}

void Relay::catch_up() {
  for (Link& link : links_) link.owed_bytes = unread_bytes(link.socket);
  while (std::ranges::any_of(links_, [](const Link& link) { return link.owed_bytes > 0; })) step();
  send_reply();
}

void Relay::refuse_requests() {
  for (const Link& link : links_) shutdown(link.socket.get(), SHUT_RD);
}

}  // namespace slade::ctl
