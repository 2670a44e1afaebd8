#include "daemon/nbd_listeners.h"

#include <algorithm>

#include "core/base/error.h"

namespace slade {

void require_protection(const SocketName& name, const Settings& settings) {
  if (name.reach != SocketName::Reach::network || settings.tls != nbd::TlsFiles() ||
      settings.nbd_allows_plaintext)
    return;
  throw Error(EINVAL,
              "will not listen on {}: without TLS, only loopback addresses are allowed; set tls.psk_file or "
              "tls.certificate, or give the whole network every volume with nbd.allow_plaintext",
              name.text);
}

NbdListeners::NbdListeners(const Settings& settings, const std::filesystem::path& pool,
                           std::vector<FileDescriptor> inherited, const Listener::Handler& handler)
    : local_path_(std::filesystem::absolute(settings.nbd_socket.value_or(pool / "nbd.sock"))) {
  for (FileDescriptor& socket : inherited) {
    require_protection(name_of(socket.get()), settings);
    listeners_.emplace_back(std::move(socket), handler);
  }
  const auto has = [this](const std::string& address) {
    const auto resolved = [](const std::string& path) {
      std::error_code ignored;
      return std::filesystem::weakly_canonical(path, ignored);
    };
    return std::any_of(listeners_.begin(), listeners_.end(),
                       [&](const Listener& each) { return resolved(each.address()) == resolved(address); });
  };
  if (settings.nbd_listen && !has(*settings.nbd_listen))
    listeners_.emplace_back(Listener::TcpAddress{*settings.nbd_listen}, handler);
  if (!has(local_path_))
    listeners_.emplace_front(Listener::UnixAddress{settings.nbd_socket.value_or(pool / "nbd.sock")}, handler);
}

std::string NbdListeners::description() const {
  std::string text;
  for (const Listener& listener : listeners_) text += (text.empty() ? "" : " and ") + listener.address();
  return text;
}

}  // namespace slade
