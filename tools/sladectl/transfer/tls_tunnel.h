#pragma once

#include <memory>
#include <thread>

#include "core/io/file_descriptor.h"
#include "tools/sladectl/transfer/nbd_uri.h"

struct ssl_st;

namespace slade::ctl {

// A connection to an NBD server whose certificate has been verified, offered as a socket without TLS. libnbd
// itself verifies a server only over TCP, and only if it finds an authority in its own directories.
class TlsTunnel {
 public:
  // Whether the URI asks for a server that proves itself by a certificate.
  static bool is_needed_for(const NbdUri& uri);

  // Throws an Error that says why the server is not trusted.
  explicit TlsTunnel(const NbdUri& uri);
  // The socket must have been closed.
  ~TlsTunnel();

  // On it, the server's greeting comes first.
  FileDescriptor take_socket() { return std::move(client_end_); }

 private:
  void relay();

  FileDescriptor server_;
  std::unique_ptr<ssl_st, void (*)(ssl_st*)> session_;
  FileDescriptor client_end_;
  FileDescriptor own_end_;
  std::jthread relay_;
};

}  // namespace slade::ctl
