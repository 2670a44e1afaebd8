#include "tests/support/raw_client.h"

#include <sys/socket.h>

#include "core/base/bytes.h"
#include "core/io/listener.h"

namespace slade::test {

RawClient::RawClient(const std::string& socket_path) : socket_(connect_unix(socket_path)) {
  const timeval patience{.tv_sec = 120, .tv_usec = 0};
  setsockopt(socket_.get(), SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
  setsockopt(socket_.get(), SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
}

RawClient::RawClient(const std::string& socket_path, const std::string& volume) : RawClient(socket_path) {
  greet();
  if (ask(nbd::Option::go, counted(volume) + std::string(2, '\0')) != nbd::OptionReply::ack) {
    throw Error(ENOENT, "cannot open {}", volume);
  }
}

void RawClient::send(std::string_view bytes) const {
  if (::send(socket_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL) != static_cast<ssize_t>(bytes.size())) {
    throw Error::system(errno, "cannot send");
  }
}

std::string RawClient::receive(std::size_t count) const {
  std::string bytes(count, '\0');
  const ssize_t received = count == 0 ? 0 : recv(socket_.get(), bytes.data(), count, MSG_WAITALL);
  if (received < 0 && errno != ECONNRESET) throw Error::system(errno, "cannot receive");
  return bytes.erase(static_cast<std::size_t>(std::max<ssize_t>(received, 0)));
}

void RawClient::stop_sending() const {
  shutdown(socket_.get(), SHUT_WR);
}

void RawClient::hang_up() const {
  shutdown(socket_.get(), SHUT_RDWR);
}

void RawClient::greet(std::uint32_t flags) const {
  if (receive(18) != std::string("NBDMAGICIHAVEOPT\0\3", 18)) throw Error(EPROTO, "the greeting is wrong");
  send(ByteWriter().fixed(flags).view());
}

void RawClient::send_option(nbd::Option option, std::string_view payload) const {
  send(ByteWriter().bytes("IHAVEOPT").fixed(raw(option)).bytes(counted(payload)).view());
}

RawClient::OptionAnswer RawClient::receive_answer() const {
  const std::string header = receive(20);
  ByteReader reader(header, "an option's answer");
  reader.require(reader.fixed<std::uint64_t>() == nbd::option_reply_magic);
  reader.bytes(4);
  const nbd::OptionReply type{reader.fixed<std::uint32_t>()};
  return {type, receive(reader.fixed<std::uint32_t>())};
}

nbd::OptionReply RawClient::ask(nbd::Option option, std::string_view payload) const {
  send_option(option, payload);
  for (;;) {
    const nbd::OptionReply type = receive_answer().type;
    if (type == nbd::OptionReply::ack || type >= nbd::OptionReply::unsupported) return type;
  }
}

RawClient::SimpleReply RawClient::receive_reply() const {
  const std::string header = receive(16);
  ByteReader reader(header, "a simple reply");
  reader.require(reader.fixed<std::uint32_t>() == nbd::simple_reply_magic);
  return {reader.fixed<std::uint32_t>(), reader.fixed<std::uint64_t>()};
}

std::string counted(std::string_view text) {
  return ByteWriter().fixed(static_cast<std::uint32_t>(text.size())).bytes(text).take();
}

std::string request(nbd::Command command, std::uint64_t cookie, std::uint64_t offset, std::uint32_t length) {
  ByteWriter writer;
  writer.fixed(nbd::request_magic).fixed(std::uint16_t{0}).fixed(raw(command));
  return writer.fixed(cookie).fixed(offset).fixed(length).take();
}

}  // namespace slade::test
