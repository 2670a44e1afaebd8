#pragma once

#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "core/io/file_descriptor.h"

struct nl_sock;

namespace slade::ctl {

// Connections that have finished their handshakes, and what the server said in them.
struct Connections {
  std::vector<FileDescriptor> sockets;
  std::uint64_t size_bytes = 0;
  std::uint64_t flags = 0;
};

// The kernel's NBD client, through netlink. A device is known by the X of /dev/nbdX, and can be changed only
// by one who gives the label with which it was connected.
class NbdDriver {
 public:
  // Throws, saying what to do, if the kernel has no such driver.
  NbdDriver();

  // With one connection, a slow request is waited for. With more, its connection ends after `time_out`.
  unsigned connect(std::optional<unsigned> device, const std::string& label, const Connections& connections,
                   unsigned sector_bytes, std::chrono::seconds time_out);
  // The kernel takes as many of the sockets as it has dead ones.
  void reconnect(unsigned device, const std::string& label, const Connections& connections);
  // For requests that have not begun. From then on, a device with one connection ends that, too.
  void set_time_out(unsigned device, const std::string& label, std::chrono::seconds time_out);
  // It can deadlock every device: call start_resize() instead.
  void resize(unsigned device, const std::string& label, std::uint64_t size_bytes);
  void disconnect(unsigned device);

  // Gives a descriptor that is readable when has_lost_link() has news. No other call may follow.
  int watch_links();
  bool has_lost_link(unsigned device);

 private:
  class Request;

  // Gives the device that the reply names, if it names one.
  std::optional<unsigned> send(const Request& request, const std::string& action);

  std::unique_ptr<nl_sock, void (*)(nl_sock*)> socket_;
  int family_ = 0;
  std::vector<unsigned> named_devices_;  // by the messages that have just come
};

}  // namespace slade::ctl
