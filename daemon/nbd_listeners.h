#pragma once

#include <list>

#include "core/io/listener.h"
#include "daemon/settings.h"

namespace slade {

// Throws if the address reaches beyond this host, with neither TLS nor leave to do without.
void require_protection(const SocketName& name, const Settings& settings);

// The sockets on which NBD is served: those that were passed in, and those of the settings.
class NbdListeners {
 public:
  NbdListeners(const Settings& settings, const std::filesystem::path& pool,
               std::vector<FileDescriptor> inherited, const Listener::Handler& handler);

  // The absolute path of the socket for this host's own clients.
  [[nodiscard]] const std::string& local_path() const { return local_path_; }
  // All of them, for people.
  [[nodiscard]] std::string description() const;

 private:
  std::string local_path_;
  std::list<Listener> listeners_;
};

}  // namespace slade
