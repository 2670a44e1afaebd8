#pragma once

#include <deque>

#include "core/dedup/inline_stream.h"
#include "tools/sladectl/replay/trace_reader.h"

namespace slade::ctl {

// Drives the daemon's inline phase as its write path does, over containers that exist only in memory.
// No block ever dies, estimates take no time, and a prefetch is done by the stream's next request.
class SimulatedPool {
 public:
  struct StreamResult {
    std::uint64_t deduplicated_blocks = 0;
    InlineStats stats;
  };

  SimulatedPool(const InlineOptions& options, std::size_t cache_bytes, format::Medium medium,
                std::size_t streams);

  void submit(std::size_t stream, const TraceRequest& request);
  void end_stream(std::size_t stream) { streams_[stream].phase.leave(); }

  [[nodiscard]] StreamResult result(std::size_t stream) const;
  [[nodiscard]] std::uint64_t deduplicated_blocks() const;
  [[nodiscard]] std::uint64_t prefetches() const { return prefetches_; }
  [[nodiscard]] std::size_t peak_cache_bytes() const {
    return std::max(peak_cache_bytes_, cache_.memory_bytes());
  }

 private:
  struct Stream {
    Stream(FingerprintCache& cache, VolumeId id) : phase(cache, id) {}
    InlineStream phase;
    ContainerId open{};
    std::uint32_t next_slot = container_slots;
    std::uint64_t deduplicated_blocks = 0;
  };

  BlockId store(Stream& stream, const TraceHash& hash);
  void prefetch(Stream& stream, std::span<const Prefetch> wishes);

  FingerprintCache cache_;
  std::deque<Stream> streams_;
  // By id, from 1. They stay empty unless the policy prefetches.
  std::deque<std::vector<TraceHash>> containers_;
  std::uint64_t writes_ = 0;
  std::uint64_t prefetches_ = 0;
  std::size_t peak_cache_bytes_ = 0;
};

}  // namespace slade::ctl
