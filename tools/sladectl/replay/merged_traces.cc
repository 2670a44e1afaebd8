#include "tools/sladectl/replay/merged_traces.h"

namespace slade::ctl {

MergedTraces::MergedTraces(const std::vector<std::string>& paths) : ahead_(paths.size()) {
  for (const std::string& path : paths) readers_.emplace_back(path);
  for (std::size_t stream = 0; stream < paths.size(); ++stream) advance(stream);
}

std::optional<StreamRequest> MergedTraces::next() {
  if (by_time_.empty()) return std::nullopt;
  const std::size_t stream = by_time_.top().second;
  by_time_.pop();
  TraceRequest request = std::move(*ahead_[stream]);
  advance(stream);
  return StreamRequest{stream, std::move(request), has_ended(stream)};
}

void MergedTraces::advance(std::size_t stream) {
  bytes_read_ -= readers_[stream].bytes_read();
  ahead_[stream] = readers_[stream].next_request();
  bytes_read_ += readers_[stream].bytes_read();
  if (ahead_[stream]) by_time_.emplace(ahead_[stream]->time_ns, stream);
}

std::optional<std::uint64_t> MergedTraces::total_bytes() const {
  std::uint64_t total = 0;
  for (const TraceReader& reader : readers_) {
    if (!reader.size_bytes()) return std::nullopt;
    total += *reader.size_bytes();
  }
  return total;
}

}  // namespace slade::ctl
