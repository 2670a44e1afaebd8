#include "daemon/supervisor.h"

#include <absl/cleanup/cleanup.h>
#include <sys/socket.h>
#include <systemd/sd-daemon.h>

#include <cstdlib>
#include <filesystem>

#include "core/base/error.h"
#include "core/io/listener.h"
#include "daemon/control_protocol.h"

namespace slade::supervisor {

Sockets take_sockets() {
  char** names = nullptr;
  const int count = sd_listen_fds_with_names(1, &names);
  if (count < 0) throw Error::system(-count, "cannot take the sockets that were passed in");
  const absl::Cleanup release = [&] {
    for (int i = 0; i < count; ++i) std::free(names[i]);
    std::free(names);
  };
  Sockets sockets;
  for (int i = 0; i < count; ++i) {
    FileDescriptor socket(SD_LISTEN_FDS_START + i);
    if (sd_is_socket(socket.get(), AF_UNSPEC, SOCK_STREAM, 1) <= 0) {
      throw Error(
          EINVAL,
          "socket {} that was passed in is not a listening stream socket; use ListenStream= and Accept=no",
          i + 1);
    }
    const SocketName name = name_of(socket.get());
    if (name.reach == SocketName::Reach::path && name.text.empty()) {
      throw Error(EINVAL, "socket {} that was passed in has no path, and so no permissions", i + 1);
    }
    if (std::string_view(names[i]) != "control" &&
        std::filesystem::path(name.text).filename() != control::socket_path("")) {
      sockets.nbd.push_back(std::move(socket));
    } else if (name.reach == SocketName::Reach::path) {
      sockets.control = std::move(socket);
    } else {
      throw Error(EINVAL, "the control socket must be a Unix socket, and {} is not", name.text);
    }
  }
  return sockets;
}

std::optional<std::chrono::microseconds> watchdog_period() {
  std::uint64_t limit = 0;
  if (sd_watchdog_enabled(0, &limit) <= 0) return std::nullopt;
  return std::chrono::microseconds(limit / 4);
}

namespace {

constexpr std::chrono::seconds time_between_extensions{5};

void extend_timeout() {
  sd_notify(0, "EXTEND_TIMEOUT_USEC=60000000");
}

}  // namespace

Patience::Patience() : asking_("patience", time_between_extensions, extend_timeout) {
  extend_timeout();
}

void report_ready() {
  sd_notify(0, "READY=1");
}
void report_alive() {
  sd_notify(0, "WATCHDOG=1");
}
void report_stopping() {
  sd_notify(0, "STOPPING=1");
}

}  // namespace slade::supervisor
