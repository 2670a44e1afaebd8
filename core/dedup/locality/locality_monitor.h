#pragma once

#include <optional>
#include <vector>

#include "core/dedup/cache_key.h"
#include "core/dedup/locality/forecast.h"
#include "core/dedup/locality/reservoir.h"

namespace slade {

// Follows each stream's temporal locality indicator (TLI): how many of its blocks in an interval repeat
// another of its blocks in that interval. Not thread-safe.
//
// When is_due(), the owner calls end_interval(), has Interval::measure() run on another thread, and
// passes the result to apply().
class LocalityMonitor {
 public:
  struct Method {
    // The share of each stream's blocks that is sampled. None means that duplicates are counted exactly.
    std::optional<double> sample;
  };

  class Interval {
   public:
    void measure();

   private:
    friend LocalityMonitor;
    struct Part {
      StreamIndex stream = 0;
      float blocks = 0;
      float duplicates = 0;
      Reservoir sample;
    };
    std::vector<Part> parts_;
    float scale_ = 1;  // from its length to that of a whole interval
  };

  LocalityMonitor(Method method, std::size_t streams, std::size_t cache_entries);
  // The most that it and an Interval take is the first, plus the second for each entry.
  static std::size_t fixed_bytes(std::size_t streams);
  static std::size_t bytes_per_cache_entry(Method method);
  [[nodiscard]] std::size_t memory_bytes() const;

  void observe(StreamIndex stream, const CacheKey& key, bool was_hit);
  // A stream has joined or quit, which ends the interval early.
  void note_change_of_streams() { is_disturbed_ = true; }
  void forget(StreamIndex stream);

  // A lean monitor takes this share of its usual samples, and so of their memory, from the next interval on.
  static constexpr double lean_share = 0.4;
  void set_lean(bool is_lean) { is_lean_ = is_lean; }
  [[nodiscard]] bool is_lean() const { return is_lean_; }

  [[nodiscard]] bool is_due() const;
  Interval end_interval();
  void apply(const Interval& interval);

  // These two are for the next interval. Nothing until the stream has been measured.
  [[nodiscard]] std::optional<double> predicted_tli(StreamIndex stream) const;
  [[nodiscard]] double predicted_blocks(StreamIndex stream) const { return streams_[stream].blocks.next(); }
  // The first as a share of the second.
  [[nodiscard]] std::optional<double> locality(StreamIndex stream) const;
  [[nodiscard]] std::size_t interval_blocks() const { return interval_blocks_; }

 private:
  struct Stream {
    Reservoir sample;
    Forecast tli;
    Forecast blocks;
  };

  [[nodiscard]] std::size_t samples_per_interval() const;
  Reservoir open_reservoir(const Stream& stream);
  void watch_hit_ratio(bool was_hit);

  const Method method_;
  const std::size_t cache_entries_;
  // The least that is worth measuring, and the window in which a fall in the hit ratio is noticed.
  const std::size_t short_interval_blocks_;
  std::vector<Stream> streams_;
  std::minstd_rand random_;

  std::size_t interval_blocks_;
  double sample_scale_ = 1;
  std::size_t unassigned_samples_ = 0;
  std::size_t blocks_ = 0;
  std::size_t hits_ = 0;
  std::size_t window_hits_ = 0;
  double past_blocks_ = 0;  // these two fade with each interval
  double past_hits_ = 0;
  double last_window_ratio_ = 0;
  bool is_disturbed_ = false;
  bool is_measuring_ = false;
  bool is_lean_ = false;
};

}  // namespace slade
