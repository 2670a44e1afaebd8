#include "nbd-frontend/outbox.h"

#include "core/base/error.h"
#include "core/io/reactor.h"

namespace slade::nbd {

void Outbox::push(Message message) {
  if (is_broken_) return;
  queued_.push_back(std::move(message));
  if (!std::exchange(is_sending_, true)) sender_.spawn(send_all());
}

Task<> Outbox::send_all() {
  // The other requests of this turn of the reactor add their replies first.
  co_await Reactor::current().enter();
  std::vector<Message> batch;
  std::vector<iovec> pieces;
  while (!queued_.empty() && !is_broken_) {
    batch.swap(queued_);
    for (Message& message : batch) {
      if (!message.head.empty()) pieces.push_back({message.head.data(), message.head.size()});
      if (!message.data.empty()) pieces.push_back({message.data.data(), message.data.size()});
    }
    try {
      co_await socket_.send(pieces);
    } catch (const Error&) {
      is_broken_ = true;
    }
    batch.clear();
    pieces.clear();
  }
  queued_.clear();
  is_sending_ = false;
}

}  // namespace slade::nbd
