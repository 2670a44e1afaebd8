#pragma once

#include <atomic>
#include <functional>
#include <list>
#include <memory>
#include <thread>

#include "core/io/listener.h"
#include "daemon/control_protocol.h"

namespace slade::control {

// Answers each line on the control socket with a line. Every connection has a thread of its own, so a
// long command holds up no other.
class Server {
 public:
  // Gives the reply.
  using Responder = std::function<std::string(std::string_view request, const Caller& caller)>;

  // It listens on `inherited` if that is a socket, and otherwise at `path`.
  Server(const std::string& path, FileDescriptor inherited, std::size_t most_sessions, Responder responder);
  // Waits for the commands under way.
  ~Server();

 private:
  struct Session {
    FileDescriptor socket;
    std::atomic<bool> has_ended = false;
    std::atomic<bool> has_transfer = false;
    std::jthread thread;
  };

  void accept(FileDescriptor socket);
  void converse(Session& session) const;

  const std::size_t most_sessions_;
  Responder responder_;
  std::list<Session> sessions_;  // the listener's thread's, while it lives
  std::unique_ptr<Listener> listener_;
};

}  // namespace slade::control
