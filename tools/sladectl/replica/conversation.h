#pragma once

#include "tools/sladectl/daemon_client.h"
#include "tools/sladectl/replica/frames.h"

namespace slade::ctl {

// What `sladectl serve` says first.
inline constexpr std::string_view serving_banner = "slade replication 1\n";
// A side that is working says so every second, so a link that stays silent for this long is dead.
inline constexpr std::chrono::seconds patience_with_peer{300};

// One side of what two sladectls say to each other, over descriptors that it does not own.
class Conversation {
 public:
  Conversation(int from, int to, std::string label, std::uint64_t bytes_per_second = 0);
  Conversation(Conversation&&) = delete;

  [[nodiscard]] ByteInput& input() { return input_; }
  // In both directions.
  [[nodiscard]] std::uint64_t crossed_bytes() const { return input_.position() + written_bytes_; }

  // Throws Cause::nobody_reads if the other side has gone.
  void write(std::string_view bytes);
  void send(FrameType type, std::string_view payload = {}) { writer_.write(type, payload); }
  void send_json(FrameType type, const Json& value);
  // For each notice of the daemon's while the other side waits.
  [[nodiscard]] DaemonSession::OnNotice heartbeat();

  Frame receive() { return reader_.read(); }
  [[nodiscard]] Json parse(const Frame& frame) const;

 private:
  const int to_;
  ByteInput input_;
  FrameReader reader_{input_};
  FrameWriter writer_;
  std::uint64_t written_bytes_ = 0;
  std::chrono::steady_clock::time_point last_beat_ = std::chrono::steady_clock::now();
};

}  // namespace slade::ctl
