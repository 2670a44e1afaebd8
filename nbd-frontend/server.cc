#include "nbd-frontend/server.h"

#include <sys/socket.h>

#include "core/format/bytes.h"
#include "core/io/listener.h"
#include "core/log.h"
#include "core/text.h"
#include "nbd-frontend/options.h"
#include "nbd-frontend/transmission.h"

namespace slade::nbd {
namespace {

// How long a stop gives clients to take their last replies.
constexpr std::chrono::seconds farewell_time{1};
constexpr std::chrono::milliseconds watch_period{200};
constexpr std::chrono::seconds longest_stall{1};
constexpr std::size_t option_header_bytes = 16;

Task<> haggle(Socket& socket, Negotiation& negotiation, std::atomic<bool>& is_in_handshake) {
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
    // Before the reply: a client that has it must not be taken for one that is still haggling.
    is_in_handshake = !negotiation.has_chosen();
    co_await socket.send(std::move(answer));
  }
}

}  // namespace

struct Server::Connection {
  Connection(FileDescriptor accepted, std::shared_ptr<const TlsCredentials> tls)
      : credentials(std::move(tls)),
        descriptor(std::move(accepted)),
        client(describe_peer(descriptor.get())),
        socket(descriptor.get()) {}

  [[nodiscard]] TlsMode tls_mode() const {
    if (!credentials) return TlsMode::none;
    return name_of(descriptor.get()).reach == SocketName::Reach::path ? TlsMode::offered : TlsMode::required;
  }

  std::shared_ptr<const TlsCredentials> credentials;
  FileDescriptor descriptor;
  std::string client;
  Socket socket;
  Socket::Time accepted_at = std::chrono::steady_clock::now();
  std::atomic<bool> is_in_handshake = true;
  bool is_dropped = false;
};

Server::Server(ExportDirectory& exports, RequestBuffers::Pools pools, Reactor& reactor, Limits limits)
    : exports_(exports), buffers_(pools), reactor_(reactor), limits_(limits), watchdog_([this] {
        watch();
      }) {}

Server::~Server() {
  std::unique_lock lock(mutex_);
  stopping_ = true;
  changed_.notify_all();
  const auto all_ended = [this] { return connections_.empty(); };
  for (const Connection& connection : connections_) shutdown(connection.descriptor.get(), SHUT_RD);
  changed_.wait_for(lock, farewell_time, all_ended);
  for (const Connection& connection : connections_) shutdown(connection.descriptor.get(), SHUT_RDWR);
  changed_.wait(lock, all_ended);
  lock.unlock();
  watchdog_.join();
}

void Server::serve(FileDescriptor socket, std::shared_ptr<const TlsCredentials> credentials) {
  const std::lock_guard lock(mutex_);
  if (connections_.size() - dropped_ >= limits_.connections) {
    const auto may_go = [](const Connection& each) { return each.is_in_handshake && !each.is_dropped; };
    const auto oldest = std::find_if(connections_.begin(), connections_.end(), may_go);
    if (oldest == connections_.end()) {
      log::write(std::exchange(is_refusing_, true) ? log::Level::debug : log::Level::warning,
                 fmt::format("refused {}: there are {} connections, which is nbd.max_connections",
                             describe_peer(socket.get()), limits_.connections));
      return;
    }
    drop(*oldest, "it was still in its handshake when nbd.max_connections was reached");
  }
  is_refusing_ = false;
  run_connection(connections_.emplace(connections_.end(), std::move(socket), std::move(credentials)));
}

void Server::drop(Connection& connection, std::string_view reason) {
  if (std::exchange(connection.is_dropped, true)) return;
  ++dropped_;
  log::warning("dropped the connection of {}: {}", connection.client, reason);
  shutdown(connection.descriptor.get(), SHUT_RDWR);
}

// A client may stall for as long as it likes, as a paused VM does, unless others need its buffers.
void Server::watch() {
  std::unique_lock lock(mutex_);
  while (!changed_.wait_for(lock, watch_period, [this] { return stopping_.load(); })) {
    const Socket::Time now = std::chrono::steady_clock::now();
    const bool others_wait = buffers_.have_run_short(watch_period);
    for (Connection& connection : connections_) {
      if (connection.is_in_handshake && now - connection.accepted_at > limits_.handshake_time) {
        drop(connection, "its handshake took too long");
      } else if (others_wait && connection.socket.busy_since() < now - longest_stall) {
        drop(connection, "it has stalled, and others are waiting for its buffers");
      }
    }
  }
}

Detached Server::run_connection(std::list<Connection>::iterator connection) {
  co_await reactor_.enter();
  try {
    co_await converse(*connection);
  } catch (const Error& error) {
    log::write(error.code() == ECONNRESET ? log::Level::debug : log::Level::warning,
               fmt::format("dropped the connection of {}: {}", connection->client, error.what()));
  }
  connection->socket.say_goodbye();
  const std::lock_guard lock(mutex_);
  if (connection->is_dropped) --dropped_;
  connections_.erase(connection);
  if (stopping_) changed_.notify_all();
}

Task<> Server::converse(Connection& connection) {
  Socket& socket = connection.socket;
  co_await socket.send(Negotiation::greeting());
  const std::string_view flags = co_await socket.take(sizeof(std::uint32_t));
  const auto client_flags = format::ByteReader(flags, "the flags").fixed<std::uint32_t>();
  Peer peer{connection.client};
  std::optional<Negotiation> negotiation;
  do {
    if (negotiation) {
      peer.identity = co_await socket.start_tls(connection.credentials);
      peer.description = fmt::format("{} at {}", printable(*peer.identity), connection.client);
    }
    negotiation.emplace(exports_, peer, connection.tls_mode(), client_flags);
    co_await haggle(socket, *negotiation, connection.is_in_handshake);
  } while (negotiation->starts_tls());
  const std::unique_ptr<Export> disk = negotiation->take_export();
  if (!disk) co_return;

  co_await disk->reactor().enter();
  Transmission transmission(socket, *disk, negotiation->agreement(), buffers_, stopping_);
  co_await transmission.run();
}

}  // namespace slade::nbd
