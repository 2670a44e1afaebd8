#pragma once

#include <string>

#include "core/io/file_descriptor.h"
#include "nbd-frontend/protocol.h"

namespace slade::test {

// A socket on which a test speaks NBD byte by byte, for what libnbd will not send.
class RawClient {
 public:
  struct OptionAnswer {
    nbd::OptionReply type{};
    std::string payload;
  };
  struct SimpleReply {
    std::uint32_t error = 0;
    std::uint64_t cookie = 0;
  };

  explicit RawClient(const std::string& socket_path);
  // Connects, and chooses `volume`, with simple replies.
  RawClient(const std::string& socket_path, const std::string& volume);

  void send(std::string_view bytes) const;
  // Fewer bytes than asked for if the server hangs up.
  [[nodiscard]] std::string receive(std::size_t count) const;
  [[nodiscard]] bool is_closed_by_server() const { return receive(1).empty(); }
  void hang_up() const;
  void stop_sending() const;

  void greet(std::uint32_t flags = 3) const;
  void send_option(nbd::Option option, std::string_view payload = {}) const;
  [[nodiscard]] OptionAnswer receive_answer() const;
  // Sends an option and gives the type of its final answer.
  [[nodiscard]] nbd::OptionReply ask(nbd::Option option, std::string_view payload = {}) const;
  [[nodiscard]] SimpleReply receive_reply() const;

 private:
  FileDescriptor socket_;
};

// A string with its 32-bit length in front.
std::string counted(std::string_view text);
std::string request(nbd::Command command, std::uint64_t cookie, std::uint64_t offset = 0,
                    std::uint32_t length = 0);

}  // namespace slade::test
