#pragma once

#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>

// What sladed and sladectl agree on: where the control socket is, and that a message is a line.
namespace slade::control {

// `given` if it is not empty, else $SLADE_POOL, else /var/lib/slade.
std::filesystem::path pool_directory(const std::string& given);
std::filesystem::path socket_path(const std::filesystem::path& pool);
// Where this user's `sladed --read-only` has its sockets if it cannot make them in the pool's directory.
std::filesystem::path private_socket_directory(const std::filesystem::path& pool);
// Whether it exists, and nobody else can have put anything there.
bool is_private_directory(const std::filesystem::path& path);

// With a volume's id after it, an export name that stays with that volume and can never mean another.
inline std::string export_prefix(const std::string& pool_id) {
  return "#" + pool_id + ":";
}

// A line that has "payload_bytes" is followed by that many bytes, and at most this many.
inline constexpr std::size_t most_payload_bytes = std::size_t{4} << 20;

// Work that spans several commands of one connection, and ends with it.
class Transfer {
 public:
  virtual ~Transfer() = default;
};

// The client of a command that is under way.
struct Caller {
  // Sends lines ahead of the reply, or the start of the reply. Throws if it has left.
  std::function<void(std::string_view text)> send;
  std::function<bool()> has_left;
  pid_t process = 0;
  // Fills `into` with what follows the request.
  std::function<void(std::span<std::byte> into)> receive{};
  std::unique_ptr<Transfer>* transfer = nullptr;
};

// Lines on a connected socket, blocking.
class LineChannel {
 public:
  LineChannel(int socket, std::size_t most_line_bytes) : socket_(socket), most_line_bytes_(most_line_bytes) {}

  // Nothing at the end of the stream. Throws EMSGSIZE if the line is too long, and ETIMEDOUT if the socket's
  // time-out passes.
  std::optional<std::string> receive();
  // The bytes that follow a line. Throws Cause::hang_up if they do not come.
  void receive(std::span<std::byte> into);
  void send(std::string line) const;
  void send_part(std::string_view text) const;
  // False while the other side has only stopped sending.
  [[nodiscard]] bool is_closed() const;

 private:
  int socket_;
  std::size_t most_line_bytes_;
  std::string unread_;
};

}  // namespace slade::control
