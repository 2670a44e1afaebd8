#include "core/io/listener.h"

#include <absl/strings/ascii.h>
#include <absl/strings/numbers.h>
#include <fcntl.h>
#include <netdb.h>
#include <netinet/in.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <array>
#include <cstring>
#include <memory>

#include "core/base/error.h"
#include "core/base/log.h"

namespace slade {
namespace {

constexpr int retry_accept_after_ms = 100;

template <class Address>
sockaddr* generic(Address& address) {
  return reinterpret_cast<sockaddr*>(&address);
}

sockaddr_un unix_address(const std::string& path) {
  sockaddr_un address{.sun_family = AF_UNIX, .sun_path = {}};
  if (path.size() >= sizeof address.sun_path) {
    throw Error(ENAMETOOLONG, "the socket path {} is longer than the {} bytes that Linux allows", path,
                sizeof address.sun_path - 1);
  }
  path.copy(address.sun_path, path.size());
  return address;
}

FileDescriptor stream_socket(int family) {
  FileDescriptor made(socket(family, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (!made) throw Error::system(errno, "cannot create a socket");
  return made;
}

FileDescriptor reusable_socket(int family) {
  FileDescriptor made = stream_socket(family);
  const int on = 1;
  setsockopt(made.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  return made;
}

void remove_if_stale(const std::string& path) {
  try {
    connect_unix(path);
  } catch (const Error& error) {
    if (error.is(Cause::nobody_listens)) unlink(path.c_str());
  }
}

bool is_loopback(const sockaddr_storage& address) {
  if (address.ss_family == AF_INET)
    return ntohl(reinterpret_cast<const sockaddr_in&>(address).sin_addr.s_addr) >> 24 == 127;
  return address.ss_family == AF_INET6 &&
         IN6_IS_ADDR_LOOPBACK(&reinterpret_cast<const sockaddr_in6&>(address).sin6_addr);
}

std::string numeric_name(sockaddr_storage& address, socklen_t length) {
  std::array<char, NI_MAXHOST> host{};
  std::array<char, NI_MAXSERV> port{};
  getnameinfo(generic(address), length, host.data(), host.size(), port.data(), port.size(),
              NI_NUMERICHOST | NI_NUMERICSERV);
  return address.ss_family == AF_INET6 ? fmt::format("[{}]:{}", host.data(), port.data())
                                       : fmt::format("{}:{}", host.data(), port.data());
}

SocketName name_in(sockaddr_storage& address, socklen_t length) {
  if (address.ss_family == AF_UNIX) return {reinterpret_cast<const sockaddr_un&>(address).sun_path};
  return {numeric_name(address, length),
          is_loopback(address) ? SocketName::Reach::loopback : SocketName::Reach::network};
}

std::unique_ptr<addrinfo, void (*)(addrinfo*)> resolve(const std::string& text) {
  const std::size_t colon = text.rfind(':');
  std::string host = text.substr(0, colon);
  const std::string port = colon == std::string::npos ? "" : text.substr(colon + 1);
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  if (host == "localhost") host = "127.0.0.1";
  addrinfo hints{};
  hints.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV;
  hints.ai_socktype = SOCK_STREAM;
  addrinfo* found = nullptr;
  unsigned number = 0;
  if (!absl::SimpleAtoi(port, &number) || number > 65535 ||
      getaddrinfo(host.c_str(), port.c_str(), &hints, &found) != 0) {
    throw Error(EINVAL, "\"{}\" is not an address to listen on; write it like 127.0.0.1:10809", text);
  }
  return {found, freeaddrinfo};
}

}  // namespace

Listener::Listener(const UnixAddress& address, Handler handler)
    : socket_(stream_socket(AF_UNIX)), address_(address.path), owns_path_(true) {
  sockaddr_un name = unix_address(address_);
  require_usable(address);
  remove_if_stale(address_);
  // Nobody can connect before listen(), so the mode is right before it matters.
  if (bind(socket_.get(), generic(name), sizeof name) != 0 || chmod(address_.c_str(), 0660) != 0) {
    throw Error::system(errno, "cannot listen on {}", address_);
  }
  start(std::move(handler));
}

Listener::Listener(const TcpAddress& address, Handler handler) {
  const auto name = resolve(address.host_and_port);
  socket_ = reusable_socket(name->ai_family);
  if (bind(socket_.get(), name->ai_addr, name->ai_addrlen) != 0)
    throw Error::system(errno, "cannot listen on {}", address.host_and_port);
  address_ = name_of(socket_.get()).text;
  start(std::move(handler));
}

Listener::Listener(FileDescriptor socket, Handler handler)
    : socket_(std::move(socket)), address_(name_of(socket_.get()).text) {
  start(std::move(handler));
}

Listener::~Listener() {
  eventfd_write(stop_.get(), 1);
  thread_.join();
  if (owns_path_) unlink(address_.c_str());
}

void Listener::start(Handler handler) {
  stop_ = FileDescriptor(eventfd(0, EFD_CLOEXEC));
  if (!stop_ || fcntl(socket_.get(), F_SETFL, O_NONBLOCK) != 0 || listen(socket_.get(), SOMAXCONN) != 0) {
    throw Error::system(errno, "cannot listen on {}", address_);
  }
  thread_ = std::thread([this, handler = std::move(handler)] { accept_until_stopped(handler); });
}

void Listener::accept_until_stopped(const Handler& handler) {
  for (;;) {
    std::array<pollfd, 2> watched{{{stop_.get(), POLLIN, 0}, {socket_.get(), POLLIN, 0}}};
    if (poll(watched.data(), watched.size(), -1) < 0) continue;
    if (watched[0].revents != 0) return;
    FileDescriptor connection(accept4(socket_.get(), nullptr, nullptr, SOCK_CLOEXEC));
    if (connection) {
      handler(std::move(connection));
    } else if (errno != ECONNABORTED && errno != EINTR && errno != EAGAIN) {
      log::warning("{}", Error::system(errno, "cannot accept a connection on {}", address_).what());
      poll(watched.data(), 1, retry_accept_after_ms);
    }
  }
}

SocketName name_of(const Listener::TcpAddress& address) {
  const auto name = resolve(address.host_and_port);
  sockaddr_storage copy{};
  std::memcpy(&copy, name->ai_addr, name->ai_addrlen);
  return name_in(copy, name->ai_addrlen);
}

SocketName name_of(sockaddr_storage address, unsigned length) {
  return name_in(address, length);
}

void require_usable(const Listener::UnixAddress& address) {
  unix_address(address.path);
  struct stat status {};
  if (lstat(address.path.c_str(), &status) == 0 && !S_ISSOCK(status.st_mode))
    throw Error(EEXIST, "cannot listen on {}: it is not a socket", address.path);
}

void require_usable(const Listener::TcpAddress& address, bool may_be_taken) {
  const auto name = resolve(address.host_and_port);
  const FileDescriptor probe = reusable_socket(name->ai_family);
  if (bind(probe.get(), name->ai_addr, name->ai_addrlen) != 0 && !(may_be_taken && errno == EADDRINUSE))
    throw Error::system(errno, "cannot listen on {}", address.host_and_port);
}

SocketName name_of(int socket) {
  sockaddr_storage address{};
  socklen_t length = sizeof address;
  if (getsockname(socket, generic(address), &length) != 0)
    throw Error::system(errno, "cannot find the address of socket {}", socket);
  return name_in(address, length);
}

FileDescriptor connect_unix(const std::string& path) {
  sockaddr_un name = unix_address(path);
  FileDescriptor connection = stream_socket(AF_UNIX);
  if (connect(connection.get(), generic(name), sizeof name) != 0) {
    throw Error::system(errno, "cannot connect to {}", path);
  }
  return connection;
}

}  // namespace slade
