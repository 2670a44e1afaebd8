#include "tools/sladectl/replica/conversation.h"

#include <fcntl.h>
#include <malloc.h>
#include <poll.h>

#include <csignal>

#include "core/base/units.h"
#include "tools/sladectl/replica/rate_limit.h"

namespace slade::ctl {

Conversation::Conversation(int from, int to, std::string label, std::uint64_t bytes_per_second)
    : to_(to),
      input_(from, std::move(label)),
      writer_(with_rate_limit([this](std::string_view bytes) { write(bytes); }, bytes_per_second)) {
  static_cast<void>(std::signal(SIGPIPE, SIG_IGN));
  // Or the memory for each batch would be faulted in anew.
  mallopt(M_MMAP_THRESHOLD, 8 * mib);
  mallopt(M_TRIM_THRESHOLD, 32 * mib);
  // So that each side can work on a batch while the other does.
  for (const int descriptor : {from, to}) fcntl(descriptor, F_SETPIPE_SZ, static_cast<int>(mib));
}

void Conversation::write(std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t count = ::write(to_, bytes.data(), bytes.size());
    if (count >= 0) {
      written_bytes_ += static_cast<std::size_t>(count);
      bytes.remove_prefix(static_cast<std::size_t>(count));
    } else if (errno != EAGAIN && errno != EINTR) {
      throw Error::system(errno, "cannot write to {}", input_.label());
    } else if (!await_descriptor(to_, POLLOUT, patience_with_peer)) {
      throw Error(ETIMEDOUT, "{} has taken nothing for {} s", input_.label(), patience_with_peer.count());
    }
  }
}

void Conversation::send_json(FrameType type, const Json& value) {
  send(type, value.dump(-1, ' ', false, Json::error_handler_t::replace));
}

DaemonSession::OnNotice Conversation::heartbeat() {
  return [this](const Json& /*notice*/) {
    const auto now = std::chrono::steady_clock::now();
    if (now - last_beat_ < std::chrono::seconds(1)) return;
    last_beat_ = now;
    send(FrameType::busy);
  };
}

Json Conversation::parse(const Frame& frame) const {
  constexpr int most_depth = 8;
  const auto limit_depth = [this](int depth, Json::parse_event_t /*event*/, Json& /*value*/) {
    if (depth > most_depth) throw input_.damage("a message nests too deep");
    return true;
  };
  Json value = Json::parse(frame.payload, limit_depth, false);
  if (!value.is_object()) throw input_.damage("a message is not a JSON object");
  return value;
}

}  // namespace slade::ctl
