#include "tools/sladectl/transfer/tls_tunnel.h"

#include <absl/strings/numbers.h>
#include <fcntl.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <openssl/ssl.h>
#include <poll.h>

#include <csignal>
#include <filesystem>
#include <vector>

#include "core/base/bytes.h"
#include "core/io/listener.h"
#include "nbd-frontend/client_authorities.h"
#include "nbd-frontend/protocol.h"

namespace slade::ctl {
namespace {

namespace fs = std::filesystem;

constexpr std::size_t relayed_piece_bytes = 256 * kib;

FileDescriptor connect_to_server(const NbdUri& uri) {
  if (uri.scheme == "nbds+unix") return connect_unix(uri.parameter("socket"));
  if (uri.scheme != "nbds")
    throw Error(ENOTSUP, "a server cannot be verified over {}; use tls-psk-file, or tls-verify-peer=false",
                uri.scheme);
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int failure = getaddrinfo(uri.host.empty() ? "localhost" : uri.host.c_str(),
                                      uri.port.empty() ? "10809" : uri.port.c_str(), &hints, &found))
    throw Error(EHOSTUNREACH, "{}", gai_strerror(failure));
  const std::unique_ptr<addrinfo, decltype(&freeaddrinfo)> addresses(found, freeaddrinfo);
  int failure = 0;
  for (const addrinfo* address = found; address != nullptr; address = address->ai_next, failure = errno) {
    FileDescriptor server(socket(address->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
    const int on = 1;
    setsockopt(server.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    if (connect(server.get(), address->ai_addr, address->ai_addrlen) == 0) return server;
  }
  throw Error::system(failure, "cannot reach the server");
}

// With no other flag, so that both sides of the tunnel agree on padding.
std::string plain_greeting() {
  return ByteWriter()
      .fixed(nbd::greeting_magic)
      .fixed(nbd::option_magic)
      .fixed(nbd::handshake_flag::fixed_newstyle)
      .take();
}

void ask_for_tls(int server) {
  const auto receive = [server](std::size_t count) {
    std::string bytes(count, '\0');
    return recv(server, bytes.data(), count, MSG_WAITALL) == std::ssize(bytes) ? bytes : "";
  };
  const std::string greeting = plain_greeting();
  if (!receive(greeting.size()).starts_with(greeting.substr(0, 2 * sizeof(std::uint64_t))))
    throw Error(EPROTO, "it is not an NBD server that can use TLS");
  const std::uint32_t option = raw(nbd::Option::start_tls);
  const std::string request = ByteWriter()
                                  .fixed(std::uint32_t{nbd::handshake_flag::fixed_newstyle})
                                  .fixed(nbd::option_magic)
                                  .fixed(option)
                                  .fixed(0U)
                                  .take();
  const std::string consent = ByteWriter()
                                  .fixed(nbd::option_reply_magic)
                                  .fixed(option)
                                  .fixed(raw(nbd::OptionReply::ack))
                                  .fixed(0U)
                                  .take();
  if (send(server, request.data(), request.size(), MSG_NOSIGNAL) < 0 || receive(consent.size()) != consent)
    throw Error(EPROTO, "the server does not offer TLS");
}

// Where libnbd looks. Empty if there is none, and the system's authorities are then trusted.
fs::path certificate_directory(const NbdUri& uri) {
  if (const std::string given = uri.parameter("tls-certificates"); !given.empty()) return given;
  std::vector<fs::path> usual{"/etc/pki/libnbd"};
  if (const char* home = secure_getenv("HOME"); geteuid() != 0 && home != nullptr)
    usual = {fs::path(home) / ".pki/libnbd", fs::path(home) / ".config/pki/libnbd"};
  for (const fs::path& directory : usual) {
    if (access((directory / "ca-cert.pem").c_str(), R_OK) == 0) return directory;
  }
  return {};
}

void load_certificates(SSL_CTX* context, const fs::path& directory) {
  const auto has = [&](const char* name) {
    return !directory.empty() && access((directory / name).c_str(), R_OK) == 0;
  };
  const auto load = [&](const char* name, const auto& how) {
    if (how((directory / name).c_str()) != 1)
      throw Error(EINVAL, "cannot use {}: {}", (directory / name).string(), nbd::openssl_reason());
  };
  const auto trust = [&](const char* file) { return SSL_CTX_load_verify_file(context, file); };
  directory.empty() ? void(SSL_CTX_set_default_verify_paths(context)) : load("ca-cert.pem", trust);
  if (has("ca-crl.pem")) load("ca-crl.pem", trust);
  X509_STORE_set_flags(SSL_CTX_get_cert_store(context),
                       X509_V_FLAG_PARTIAL_CHAIN | (has("ca-crl.pem") ? X509_V_FLAG_CRL_CHECK : 0));
  if (!has("client-cert.pem") || !has("client-key.pem")) return;
  load("client-cert.pem",
       [&](const char* file) { return SSL_CTX_use_certificate_chain_file(context, file); });
  load("client-key.pem",
       [&](const char* file) { return SSL_CTX_use_PrivateKey_file(context, file, SSL_FILETYPE_PEM); });
}

// A Unix socket has no name to verify, unless the URI gives one.
std::string expected_name(const NbdUri& uri) {
  if (std::string given = uri.parameter("tls-hostname"); !given.empty() || uri.scheme != "nbds") return given;
  return uri.host.empty() ? "localhost" : uri.host;
}

// Bytes on their way in one direction. The two functions give a count, 0 if they would block, or -1 at the
// end.
struct Flow {
  std::function<ssize_t(char*, std::size_t)> read;
  std::function<ssize_t(const char*, std::size_t)> write;
  std::vector<char> buffer = std::vector<char>(relayed_piece_bytes);
  std::string_view waiting{};

  // The same results.
  ssize_t advance() {
    const ssize_t count =
        waiting.empty() ? read(buffer.data(), buffer.size()) : write(waiting.data(), waiting.size());
    if (count > 0) waiting = waiting.empty() ? std::string_view(buffer.data(), count) : waiting.substr(count);
    return count;
  }
};

}  // namespace

bool TlsTunnel::is_needed_for(const NbdUri& uri) {
  const std::string verifies = uri.parameter("tls-verify-peer");
  bool flag = true;
  const bool declines = verifies == "off" || (absl::SimpleAtob(verifies, &flag) && !flag);
  return uri.scheme.starts_with("nbds") && uri.parameter("tls-psk-file").empty() && !declines;
}

TlsTunnel::TlsTunnel(const NbdUri& uri) : session_(nullptr, SSL_free) {
  const std::unique_ptr<SSL_CTX, decltype(&SSL_CTX_free)> context(SSL_CTX_new(TLS_client_method()),
                                                                  SSL_CTX_free);
  if (!context) throw Error(ENOSYS, "cannot set up TLS: {}", nbd::openssl_reason());
  SSL_CTX_set_verify(context.get(), SSL_VERIFY_PEER, nullptr);
  load_certificates(context.get(), certificate_directory(uri));
  server_ = connect_to_server(uri);
  ask_for_tls(server_.get());
  session_.reset(SSL_new(context.get()));
  SSL* const session = session_.get();
  if (const std::string name = expected_name(uri); !name.empty()) {
    SSL_set1_host(session, name.c_str());
    SSL_set_tlsext_host_name(session, name.c_str());
  }
  if (SSL_set_fd(session, server_.get()) != 1 || SSL_connect(session) != 1) {
    const long verdict = SSL_get_verify_result(session);
    if (verdict == X509_V_OK) throw Error(EPROTO, "TLS failed: {}", nbd::openssl_reason());
    throw Error(EACCES,
                "the server's certificate is not trusted: {}; tls-certificates=DIR names the directory with "
                "its authority, ca-cert.pem",
                X509_verify_cert_error_string(verdict));
  }
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0)
    throw Error::system(errno, "cannot create a socket");
  client_end_ = FileDescriptor(ends[0]);
  own_end_ = FileDescriptor(ends[1]);
  relay_ = std::jthread([this] {
    relay();
    shutdown(own_end_.get(), SHUT_RDWR);
  });
}

TlsTunnel::~TlsTunnel() {
  shutdown(own_end_.get(), SHUT_RDWR);
  shutdown(server_.get(), SHUT_RD);
}

void TlsTunnel::relay() {
  sigset_t broken_pipe;
  sigemptyset(&broken_pipe);
  sigaddset(&broken_pipe, SIGPIPE);
  pthread_sigmask(SIG_BLOCK, &broken_pipe, nullptr);
  const int client = own_end_.get();
  const std::string greeting = plain_greeting();
  std::uint32_t flags = 0;
  if (send(client, greeting.data(), greeting.size(), 0) < 0 ||
      recv(client, &flags, sizeof flags, MSG_WAITALL) <= 0)
    return;
  fcntl(server_.get(), F_SETFL, O_NONBLOCK);

  SSL* const session = session_.get();
  std::array<pollfd, 2> awaited{{{client, 0, 0}, {server_.get(), 0, 0}}};
  const auto plain = [&](ssize_t count, short event) -> ssize_t {
    if (count >= 0 || errno != EAGAIN) return count > 0 ? count : -1;
    awaited[0].events = static_cast<short>(awaited[0].events | event);
    return 0;
  };
  const auto encrypted = [&](int count) -> ssize_t {
    const int cause = SSL_get_error(session, count);
    if (cause != SSL_ERROR_WANT_READ && cause != SSL_ERROR_WANT_WRITE) return count > 0 ? count : -1;
    awaited[1].events =
        static_cast<short>(awaited[1].events | (cause == SSL_ERROR_WANT_READ ? POLLIN : POLLOUT));
    return 0;
  };
  Flow up{[&](char* into, std::size_t most) { return plain(recv(client, into, most, MSG_DONTWAIT), POLLIN); },
          [&](const char* from, std::size_t count) {
            return encrypted(SSL_write(session, from, static_cast<int>(count)));
          }};
  Flow down{[&](char* into, std::size_t most) {
              return encrypted(SSL_read(session, into, static_cast<int>(most)));
            },
            [&](const char* from, std::size_t count) {
              return plain(send(client, from, count, MSG_DONTWAIT), POLLOUT);
            }};
  for (;;) {
    awaited[0].events = awaited[1].events = 0;
    const ssize_t sent = up.advance();
    const ssize_t received = down.advance();
    if (sent < 0 || received < 0) return;
    if (sent == 0 && received == 0) poll(awaited.data(), awaited.size(), -1);
  }
}

}  // namespace slade::ctl
