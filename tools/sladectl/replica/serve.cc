#include "tools/sladectl/replica/serve.h"

#include <deque>

#include "core/format/shipment.h"
#include "core/io/file_identity.h"
#include "tools/sladectl/replica/conversation.h"
#include "tools/sladectl/replica/packing.h"

namespace slade::ctl {
namespace {

// Builds each request to the daemon itself, and so passes on none of the peer's.
class PeerServer {
 public:
  PeerServer(std::filesystem::path pool, bool only_receives, Conversation& peer)
      : pool_(std::move(pool)), only_receives_(only_receives), peer_(peer) {}
  PeerServer(PeerServer&&) = delete;
  ~PeerServer() {
    if (daemon_) daemon_->end_transfer();
  }

  void run() {
    for (;;) {
      // The daemon works on one batch while the next is unpacked.
      constexpr std::size_t most_posted = 4;
      while (posted_.size() >= most_posted || (!posted_.empty() && !peer_.input().is_ready())) collect();
      if (peer_.input().is_at_end()) break;
      const Frame frame = peer_.receive();
      if (frame.type == FrameType::changes) {
        post("receive-offer", frame.payload, FrameType::wanted);
      } else if (frame.has_blocks()) {
        post("receive-deliver", unpacker_.unpack(frame), std::nullopt);
      } else if (frame.type == FrameType::request) {
        while (!posted_.empty()) collect();
        answer(peer_.parse(frame));
      } else if (frame.type != FrameType::busy) {
        throw peer_.input().damage("a message is out of place");
      }
    }
  }

 private:
  // It connects late, since the daemon hangs up on a connection that has no transfer and says nothing.
  DaemonSession& daemon() { return daemon_ ? *daemon_ : daemon_.emplace(pool_); }

  void post(const char* command, std::string_view payload, std::optional<FrameType> reply) {
    daemon().post({{"command", command}}, payload);
    posted_.push_back(reply);
  }

  void collect() {
    const std::optional<FrameType> type = posted_.front();
    posted_.pop_front();
    const DaemonSession::Reply reply = daemon().collect();
    if (type) peer_.send(*type, reply.payload);
  }

  std::string receive(FrameType type) {
    Frame frame = peer_.receive();
    if (frame.type != type) throw peer_.input().damage("a message is out of place");
    return std::move(frame.payload);
  }

  void answer(const Json& request) {
    const std::string command = request.at("command");
    if (command == "fetch") return fetch(request.at("domain"));
    peer_.send_json(FrameType::answer, carry_out(command, request));
  }

  Json carry_out(const std::string& command, const Json& request) {
    if (command == "hello") {
      // A key that is confined runs its own command, whatever was asked for.
      if (!is_same_path(request.at("directory").get<std::string>(), pool_))
        throw Error(EPERM, "this connection may only use the pool in {}", pool_.string());
      return ask_daemon(pool_, {{"command", "replication-hello"}});
    }
    if (command == "plan") {
      return ask_daemon(pool_, {{"command", "receive-plan"},
                                {"name", request.at("name")},
                                {"domain", request.at("domain")},
                                {"candidates", request.at("candidates")}});
    }
    if (command == "begin") {
      peer_.input().set_patience(patience_with_peer);
      return daemon()
          .ask({{"command", "receive-begin"},
                {"negotiated", true},
                {"force", request.at("force") == true && !only_receives_}},
               receive(FrameType::shipment))
          .result;
    }
    if (command == "expect")
      return daemon()
          .ask({{"command", "receive-expect"}, {"blocks", request.at("blocks")}}, {}, peer_.heartbeat())
          .result;
    if (command == "finish") return daemon().ask({{"command", "receive-finish"}}).result;
    if (command == "may-fetch") {
      require_fetching();
      return Json::object();
    }
    throw Error(ENOTSUP, "this sladectl does not know the request \"{}\"", command);
  }

  void require_fetching() const {
    if (only_receives_) throw Error(EPERM, "this connection may only be replicated to, and not read from");
  }

  void fetch(const std::string& domain) {
    require_fetching();
    const std::string wanted = receive(FrameType::wanted);
    if (wanted.size() > format::ChangeBatch::most_blocks * sizeof(Fingerprint))
      throw peer_.input().damage("it asks for too much");
    if (!packer_) packer_.emplace(StreamPacker::Effort::usual);
    const std::string blocks =
        daemon().ask({{"command", "heal-fetch"}, {"domain", domain}}, wanted, peer_.heartbeat()).payload;
    const StreamPacker::Piece piece = packer_->pack(blocks);
    peer_.send(piece.type, piece.bytes);
  }

  const std::filesystem::path pool_;
  const bool only_receives_;
  Conversation& peer_;
  std::optional<DaemonSession> daemon_;
  std::deque<std::optional<FrameType>> posted_;  // with what to answer each
  StreamUnpacker unpacker_;
  std::optional<StreamPacker> packer_;
};

}  // namespace

bool serve_peer(const std::filesystem::path& pool, bool only_receives) {
  if (isatty(STDIN_FILENO) == 1) throw Error(EINVAL, "\"serve\" is for another sladectl to run, through ssh");
  Conversation peer(STDIN_FILENO, STDOUT_FILENO, "the connection to the sender");
  peer.write(serving_banner);
  std::optional<Error> failure;
  try {
    PeerServer(pool, only_receives, peer).run();
  } catch (const Error& error) {
    failure = error;
  } catch (const Json::exception& error) {
    failure = peer.input().damage(error.what());
  }
  if (failure) peer.send_json(FrameType::failure, report_of(*failure));
  return !failure;
}

}  // namespace slade::ctl
