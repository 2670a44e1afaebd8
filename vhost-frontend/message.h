#pragma once

#include <cstring>
#include <functional>
#include <span>
#include <string>
#include <vector>

#include "core/base/error.h"
#include "core/io/file_descriptor.h"
#include "vhost-frontend/protocol.h"

namespace slade::vhost {

struct Message {
  static constexpr std::size_t most_files = 8;

  Header header;
  std::string payload{};
  std::vector<FileDescriptor> files{};

  template <class Part>
  [[nodiscard]] Part part(std::size_t offset = 0) const {
    if (payload.size() < offset + sizeof(Part)) throw Error(EPROTO, "it is too short");
    Part copy;
    std::memcpy(static_cast<void*>(&copy), &payload[offset], sizeof copy);
    return copy;
  }
  FileDescriptor take_only_file();
};

template <class Part>
std::string payload_of(const Part& part) {
  return {reinterpret_cast<const char*>(&part), sizeof part};
}

// Waits until a socket is ready for the events of poll(), or throws.
using WaitForSocket = std::function<void(short events)>;

// These throw Cause::hang_up if the peer has gone.
Message receive_message(int socket, const WaitForSocket& wait);
// It sets the size in the header.
void send_message(int socket, const Message& message, const WaitForSocket& wait);

}  // namespace slade::vhost
