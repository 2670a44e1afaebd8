#pragma once

#include <deque>
#include <queue>

#include "tools/sladectl/replay/trace_reader.h"

namespace slade::ctl {

struct StreamRequest {
  // The trace's place among the paths.
  std::size_t stream = 0;
  TraceRequest request;
  bool is_last = false;
};

// Reads several traces side by side, and gives their requests in order of time.
class MergedTraces {
 public:
  explicit MergedTraces(const std::vector<std::string>& paths);

  // Nothing once all have ended.
  std::optional<StreamRequest> next();

  [[nodiscard]] bool has_ended(std::size_t stream) const { return !ahead_[stream]; }
  [[nodiscard]] std::uint64_t bytes_read() const { return bytes_read_; }
  // Nothing unless all are regular files.
  [[nodiscard]] std::optional<std::uint64_t> total_bytes() const;

 private:
  // A time and a stream.
  using Turn = std::pair<std::uint64_t, std::size_t>;

  void advance(std::size_t stream);

  std::deque<TraceReader> readers_;
  std::vector<std::optional<TraceRequest>> ahead_;
  std::priority_queue<Turn, std::vector<Turn>, std::greater<>> by_time_;
  std::uint64_t bytes_read_ = 0;
};

}  // namespace slade::ctl
