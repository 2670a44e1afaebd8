#pragma once

#include <functional>
#include <string>
#include <thread>

#include "core/io/file_descriptor.h"

struct sockaddr_storage;

namespace slade {

// A listening socket, with a thread that hands each new connection to a function.
class Listener {
 public:
  struct UnixAddress {
    std::string path;
  };
  struct TcpAddress {
    std::string host_and_port;
  };
  using Handler = std::function<void(FileDescriptor)>;

  // The socket is open to its owner and group only. One that a dead process left is replaced.
  Listener(const UnixAddress& address, Handler handler);
  // Takes "HOST:PORT" or "[HOST]:PORT".
  Listener(const TcpAddress& address, Handler handler);
  // For a socket that is listening already. Its path stays when this ends.
  Listener(FileDescriptor socket, Handler handler);
  // When it returns, the handler is not running and will not run again.
  ~Listener();

  // The path, or the host and the port that was bound.
  [[nodiscard]] const std::string& address() const { return address_; }

 private:
  void start(Handler handler);
  void accept_until_stopped(const Handler& handler);

  FileDescriptor socket_;
  FileDescriptor stop_;
  std::string address_;
  bool owns_path_ = false;
  std::thread thread_;
};

struct SocketName {
  enum class Reach { path, loopback, network };

  std::string text;  // the path, or the numeric host and port
  Reach reach = Reach::path;
};
// These throw if it is not the address of a stream socket.
SocketName name_of(const Listener::TcpAddress& address);
SocketName name_of(int socket);
SocketName name_of(sockaddr_storage address, unsigned length);

FileDescriptor connect_unix(const std::string& path);

// These throw what listening there would, as far as can be told without disturbing a listener.
void require_usable(const Listener::UnixAddress& address);
void require_usable(const Listener::TcpAddress& address, bool may_be_taken);

}  // namespace slade
