#pragma once

#include <vector>

#include "core/dedup/locality/locality_monitor.h"
#include "core/dedup/slade/ranked_cache.h"

namespace slade {

// Sorts streams by how often what they write is written again: by themselves, as TLE-LRU estimates it, or
// by others, as the cache sees it. The cache learns about each class from all its streams, so a stream that
// joins or changes is treated rightly as soon as it has been measured.
class StreamClasses {
 public:
  static constexpr StreamClass unmeasured = 0;
  static constexpr std::size_t count = 5;

  explicit StreamClasses(std::size_t streams) : streams_(streams) {}
  static std::size_t memory_bytes(std::size_t streams) { return streams * sizeof(Stream); }

  void note_look_up(StreamIndex stream, const RankedCache::Hit& hit);
  void forget(StreamIndex stream) { streams_[stream] = {}; }
  // Returns whether the streams that are writing differ, so that the estimate is of use.
  bool sort(const LocalityMonitor& monitor);
  [[nodiscard]] StreamClass of(StreamIndex stream) const { return streams_[stream].kind; }

 private:
  // The counts fade with each interval.
  struct Stream {
    double blocks = 0;
    double hits_by_others = 0;
    StreamClass kind = unmeasured;
  };

  std::vector<Stream> streams_;
};

}  // namespace slade
