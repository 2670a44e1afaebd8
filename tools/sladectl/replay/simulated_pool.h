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

  // The thresholds that written blocks were judged by.
  struct Thresholds {
    std::uint32_t least = UINT32_MAX;
    std::uint32_t most = 0;
    double sum = 0;
    std::uint64_t blocks = 0;
  };

  // What became of a write.
  struct Write {
    // One for each block: where its contents are.
    std::vector<BlockId> places;
    // The same, with holes for the blocks that were removed as duplicates.
    std::vector<BlockId> stored;
    std::vector<ContainerId> prefetched;
  };

  // Whom an adaptive threshold follows. In the daemon it is always a stream.
  enum class ThresholdScope { stream, pool };

  SimulatedPool(const InlineOptions& options, std::size_t cache_bytes, format::Medium medium,
                std::size_t streams, ThresholdScope scope = ThresholdScope::stream);

  void submit(std::size_t stream, const TraceRequest& request);
  void end_stream(std::size_t stream) { streams_[stream].phase.leave(); }

  [[nodiscard]] const Write& last_write() const { return last_write_; }
  [[nodiscard]] const FingerprintCache::RunRule& run_rule() const { return cache_.run_rule(); }
  [[nodiscard]] const Thresholds& thresholds() const { return thresholds_; }
  [[nodiscard]] std::uint32_t threshold(std::size_t stream) const {
    return streams_[stream].phase.threshold();
  }
  [[nodiscard]] StreamResult result(std::size_t stream) const;
  [[nodiscard]] std::uint64_t deduplicated_blocks() const;
  [[nodiscard]] std::uint64_t prefetches() const { return prefetches_; }
  [[nodiscard]] std::size_t peak_cache_bytes() const {
    return std::max(peak_cache_bytes_, cache_.memory_bytes());
  }

 private:
  struct Stream {
    Stream(FingerprintCache& cache, VolumeId id, AdaptiveThreshold* shared) : phase(cache, id, shared) {}
    InlineStream phase;
    ContainerId open{};
    std::uint32_t next_slot = container_slots;
    std::uint64_t deduplicated_blocks = 0;
  };

  void note_threshold(std::uint32_t threshold, std::size_t blocks);
  void place(Stream& stream, const TraceRequest& request, std::span<const Match> matches);
  BlockId store(Stream& stream, const TraceHash& hash);
  void prefetch(Stream& stream, std::span<const Prefetch> wishes);

  FingerprintCache cache_;
  AdaptiveThreshold shared_threshold_;
  std::deque<Stream> streams_;
  // By id, from 1. They stay empty unless the policy prefetches.
  std::deque<std::vector<TraceHash>> containers_;
  Write last_write_;
  Thresholds thresholds_;
  std::uint64_t writes_ = 0;
  std::uint64_t prefetches_ = 0;
  std::size_t peak_cache_bytes_ = 0;
};

}  // namespace slade::ctl
