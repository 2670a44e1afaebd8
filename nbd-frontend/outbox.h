#pragma once

#include <string>
#include <vector>

#include "core/io/buffer_pool.h"
#include "core/io/waiting.h"
#include "nbd-frontend/socket.h"

namespace slade::nbd {

// Sends a connection's replies in order, as many at a time as have gathered. Once the peer has gone it
// drops them.
class Outbox {
 public:
  struct Message {
    std::string head;
    // Kept until the message has been sent.
    Allowance::Permit permit{};
    Buffer buffer{};
    std::span<std::byte> data{};  // in `buffer`; follows the head
  };

  explicit Outbox(Socket& socket) : socket_(socket) {}

  void push(Message message);
  [[nodiscard]] bool is_broken() const { return is_broken_; }
  // Waits until nothing is left to send. Call it before destruction.
  Task<> drain() { return sender_.join(); }

 private:
  Task<> send_all();

  Socket& socket_;
  std::vector<Message> queued_;
  bool is_sending_ = false;
  bool is_broken_ = false;
  TaskGroup sender_;
};

}  // namespace slade::nbd
