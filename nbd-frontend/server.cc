#include "nbd-frontend/server.h"

#include <sys/socket.h>

#include "core/format/bytes.h"
#include "core/io/listener.h"
#include "core/log.h"
#include "nbd-frontend/options.h"
#include "nbd-frontend/transmission.h"

namespace slade::nbd {
namespace {

// How long a stop gives clients to take their last replies.
constexpr std::chrono::seconds farewell_time{1};
constexpr std::size_t option_header_bytes = 16;

Task<> haggle(Socket& socket, Negotiation& negotiation) {
  while (!negotiation.is_over()) {
    const std::string_view header = co_await socket.take(option_header_bytes);
    format::ByteReader reader(header, "an option");
    if (reader.fixed<std::uint64_t>() != option_magic)
      throw Error(EPROTO, "it sent something that is not an option");
    const Option option{reader.fixed<std::uint32_t>()};
    const auto length = reader.fixed<std::uint32_t>();
    std::string answer;
    if (length > Negotiation::most_option_bytes) {
      answer = negotiation.answer_oversized(option);
      if (length > most_payload_bytes) throw Error(EPROTO, "it announced an option of {} bytes", length);
      co_await socket.skip(length);
    } else {
      const std::string_view payload = co_await socket.take(length);
      answer = negotiation.answer(option, payload);
    }
    co_await socket.send(std::move(answer));
  }
}

}  // namespace

Server::~Server() {
  std::unique_lock lock(mutex_);
  stopping_ = true;
  const auto all_ended = [this] { return sockets_.empty(); };
  shut_down_sockets(SHUT_RD);
  if (connection_ended_.wait_for(lock, farewell_time, all_ended)) return;
  shut_down_sockets(SHUT_RDWR);
  connection_ended_.wait(lock, all_ended);
}

void Server::shut_down_sockets(int directions) {
  for (const int socket : sockets_) shutdown(socket, directions);
}

void Server::serve(FileDescriptor socket) {
  std::string client = describe_peer(socket.get());
  const std::lock_guard lock(mutex_);
  sockets_.insert(socket.get());
  run_connection(std::move(socket), std::move(client));
}

Detached Server::run_connection(FileDescriptor descriptor, std::string client) {
  co_await reactor_.enter();
  try {
    Socket socket(descriptor.get());
    co_await converse(socket, client);
  } catch (const Error& error) {
    log::write(error.code() == ECONNRESET ? log::Level::debug : log::Level::warning,
               fmt::format("dropped the connection of {}: {}", client, error.what()));
  }
  const std::lock_guard lock(mutex_);
  sockets_.erase(descriptor.get());
  connection_ended_.notify_all();
}

Task<> Server::converse(Socket& socket, const std::string& client) {
  co_await socket.send(Negotiation::greeting());
  const std::string_view flags = co_await socket.take(sizeof(std::uint32_t));
  Negotiation negotiation(exports_, client, format::ByteReader(flags, "the flags").fixed<std::uint32_t>());
  co_await haggle(socket, negotiation);
  const std::unique_ptr<Export> disk = negotiation.take_export();
  if (!disk) co_return;

  co_await disk->reactor().enter();
  Transmission transmission(socket, *disk, negotiation.agreement(), buffers_, stopping_);
  co_await transmission.run();
}

}  // namespace slade::nbd
