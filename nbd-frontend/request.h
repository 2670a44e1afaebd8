#pragma once

#include <chrono>
#include <optional>
#include <string_view>

#include "core/base/error.h"
#include "core/disk/disk.h"
#include "nbd-frontend/protocol.h"

namespace slade::nbd {

struct Request {
  static constexpr std::size_t wire_bytes = 28;

  std::uint16_t flags = 0;
  Command command{};
  std::uint64_t cookie = 0;
  std::uint64_t offset = 0;
  std::uint32_t length = 0;
  Disk::Ticket ticket{};

  [[nodiscard]] bool has(std::uint16_t flag) const { return (flags & flag) != 0; }
  [[nodiscard]] bool carries_data() const { return command == Command::read || command == Command::write; }
  [[nodiscard]] bool changes_data() const {
    return command == Command::write || command == Command::trim || command == Command::write_zeroes;
  }
};

// Nothing if these bytes are not a request, after which the stream cannot be trusted.
std::optional<Request> parse_request(std::string_view bytes);

// What it asks of a disk. A command that is not known asks for nothing.
Disk::Request for_disk(const Request& request);

// Why a request that has its ticket must be refused, if it must.
std::optional<Error> find_fault(const Request& request, Agreement agreement);

}  // namespace slade::nbd
