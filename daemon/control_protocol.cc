#include "daemon/control_protocol.h"

#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <cstdlib>

#include "core/base/error.h"

namespace slade::control {

std::filesystem::path pool_directory(const std::string& given) {
  if (!given.empty()) return given;
  const char* from_environment = secure_getenv("SLADE_POOL");
  return from_environment != nullptr && *from_environment != '\0' ? from_environment : "/var/lib/slade";
}

std::filesystem::path socket_path(const std::filesystem::path& pool) {
  return pool / "control.sock";
}

std::filesystem::path private_socket_directory(const std::filesystem::path& pool) {
  struct stat status {};
  stat(pool.c_str(), &status);
  return fmt::format("/tmp/slade-{}-{:x}-{:x}", geteuid(), status.st_dev, status.st_ino);
}

bool is_private_directory(const std::filesystem::path& path) {
  struct stat status {};
  return lstat(path.c_str(), &status) == 0 && S_ISDIR(status.st_mode) && status.st_uid == geteuid() &&
         (status.st_mode & (S_IWGRP | S_IWOTH)) == 0;
}

std::optional<std::string> LineChannel::receive() {
  std::array<char, 4096> piece{};
  std::size_t end = unread_.find('\n');
  while (end == std::string::npos && unread_.size() <= most_line_bytes_) {
    const ssize_t count = recv(socket_, piece.data(), piece.size(), 0);
    if (count < 0 && errno == EINTR) continue;
    if (count < 0 && errno == EAGAIN) throw Error(ETIMEDOUT, "no control message came in time");
    if (count <= 0) return std::nullopt;
    const std::size_t searched = unread_.size();
    end = unread_.append(piece.data(), static_cast<std::size_t>(count)).find('\n', searched);
  }
  if (end > most_line_bytes_) throw Error(EMSGSIZE, "a control message may have {} bytes", most_line_bytes_);
  std::string line = unread_.substr(0, end);
  unread_.erase(0, end + 1);
  return line;
}

void LineChannel::receive(std::span<std::byte> into) {
  const std::size_t buffered = unread_.copy(reinterpret_cast<char*>(into.data()), into.size());
  unread_.erase(0, buffered);
  for (into = into.subspan(buffered); !into.empty();) {
    const ssize_t count = recv(socket_, into.data(), into.size(), MSG_WAITALL);
    if (count < 0 && errno == EINTR) continue;
    if (count <= 0) throw Error(Cause::hang_up, "the control connection ended within a message");
    into = into.subspan(static_cast<std::size_t>(count));
  }
}

void LineChannel::send(std::string line) const {
  send_part(line += '\n');
}

void LineChannel::send_part(std::string_view text) const {
  for (std::string_view rest = text; !rest.empty();) {
    const ssize_t count = ::send(socket_, rest.data(), rest.size(), MSG_NOSIGNAL);
    if (count < 0 && errno == EINTR) continue;
    if (count < 0) throw Error::system(errno, "cannot send a control message");
    rest.remove_prefix(static_cast<std::size_t>(count));
  }
}

bool LineChannel::is_closed() const {
  pollfd state{.fd = socket_};
  return poll(&state, 1, 0) > 0 && (state.revents & POLLHUP) != 0;
}

}  // namespace slade::control
