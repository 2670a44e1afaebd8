#include "daemon/control_server.h"

#include <sys/socket.h>

#include "core/base/error.h"
#include "core/base/log.h"
#include "core/io/peer.h"
#include "daemon/commands.h"
#include "daemon/control_protocol.h"

namespace slade::control {
namespace {

constexpr std::size_t most_request_bytes = 65536;
// A client that says nothing, or takes no reply, for this long is dropped.
constexpr timeval receive_timeout{.tv_sec = 60, .tv_usec = 0};
constexpr timeval send_timeout{.tv_sec = 5, .tv_usec = 0};

void set_timeouts(int socket, timeval to_receive, timeval to_send) {
  setsockopt(socket, SOL_SOCKET, SO_RCVTIMEO, &to_receive, sizeof to_receive);
  setsockopt(socket, SOL_SOCKET, SO_SNDTIMEO, &to_send, sizeof to_send);
}

void refuse(int socket, const Error& error) {
  const std::string line = failure_line(error) + '\n';
  send(socket, line.data(), line.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
}

}  // namespace

Server::Server(const std::string& path, FileDescriptor inherited, std::size_t most_sessions,
               Responder responder)
    : most_sessions_(most_sessions), responder_(std::move(responder)) {
  const Listener::Handler handler = [this](FileDescriptor socket) { accept(std::move(socket)); };
  listener_ = inherited ? std::make_unique<Listener>(std::move(inherited), handler)
                        : std::make_unique<Listener>(Listener::UnixAddress{path}, handler);
}

Server::~Server() {
  listener_.reset();
  for (const Session& session : sessions_)
    shutdown(session.socket.get(), session.has_transfer ? SHUT_RDWR : SHUT_RD);
}

void Server::accept(FileDescriptor socket) {
  sessions_.remove_if([](const Session& session) { return session.has_ended.load(); });
  if (sessions_.size() >= most_sessions_) {
    refuse(socket.get(), Error(EBUSY, "sladed already has {} control connections", most_sessions_));
    return;
  }
  set_timeouts(socket.get(), receive_timeout, send_timeout);
  Session& session = sessions_.emplace_back();
  session.socket = std::move(socket);
  try {
    session.thread = std::jthread([this, &session] {
      converse(session);
      shutdown(session.socket.get(), SHUT_RDWR);
      session.has_ended = true;
    });
  } catch (const std::system_error&) {
    refuse(session.socket.get(),
           Error(EAGAIN, "sladed cannot start a thread for this command; raise TasksMax= or ulimit -u"));
    sessions_.pop_back();
  }
}

void Server::converse(Session& session) const {
  const int socket = session.socket.get();
  std::unique_ptr<Transfer> transfer;
  LineChannel channel(socket, most_request_bytes);
  const Caller caller{[&](std::string_view text) { channel.send_part(text); },
                      [&] { return channel.is_closed(); }, pid_of_peer(socket).value_or(0),
                      [&](std::span<std::byte> into) { channel.receive(into); }, &transfer};
  try {
    while (const std::optional<std::string> request = channel.receive()) {
      std::string reply = responder_(*request, caller);
      // A transfer goes at the pace of a link or a pipe, which may pause for any time.
      if (transfer && !session.has_transfer.exchange(true)) set_timeouts(socket, {}, {});
      channel.send(std::move(reply));
    }
  } catch (const Error& error) {
    log::debug("dropped a control connection: {}", error.what());
    refuse(socket, error);
  }
}

}  // namespace slade::control
