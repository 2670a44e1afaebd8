#pragma once

#include "tools/sladectl/replica/conversation.h"
#include "tools/sladectl/replica/destination.h"

namespace slade::ctl {

struct PeerOptions {
  std::string destination;
  std::string remote_shell = "ssh";
  std::uint64_t bytes_per_second = 0;
};

// The `sladectl serve` of another pool, for as long as this lives. Its failures are thrown here, with its
// name.
class Peer {
 public:
  // Refuses the pool in `own_pool`, under any name.
  Peer(const std::filesystem::path& own_pool, const PeerOptions& options);

  [[nodiscard]] const Destination& destination() const { return destination_; }
  [[nodiscard]] const std::string& pool_id() const { return pool_id_; }
  [[nodiscard]] std::uint64_t crossed_bytes() const { return conversation_.crossed_bytes(); }

  void send(FrameType type, std::string_view payload);
  void request(const Json& fields);
  Frame receive();
  // The payload of its next message, which must be of that type.
  std::string receive(FrameType type);
  Json receive_answer();
  Json ask(const Json& fields);
  [[nodiscard]] DaemonSession::OnNotice heartbeat();

 private:
  class Child {
   public:
    explicit Child(std::vector<std::string> words);
    Child(Child&&) = delete;
    ~Child() { end(); }

    // Closes its input, and kills it if it does not end soon. Gives how it ended, in words.
    std::string end() noexcept;

    FileDescriptor input;
    FileDescriptor output;

   private:
    std::string program_;
    pid_t pid_ = -1;
  };

  void greet(const std::filesystem::path& own_pool);
  void speak(const std::function<void()>& write);
  Frame next_frame();

  const Destination destination_;
  Child child_;
  Conversation conversation_;
  std::string pool_id_;
};

}  // namespace slade::ctl
