#include "core/dedup/locality/locality_monitor.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/dedup/locality/unseen.h"

namespace slade {
namespace {

constexpr double first_interval_factor = 0.5;
constexpr double least_interval_factor = 0.1;
constexpr double history_memory = 0.9;
constexpr std::size_t most_short_interval_blocks = 8192;
// Every stream may have this many samples, whatever the others have taken.
constexpr std::uint32_t least_samples = 4;

// What all reservoirs together may hold for each cache entry. Streams may write more than was expected.
double samples_per_entry(LocalityMonitor::Method method) {
  return method.sample ? *method.sample * 5 / 3 : 2;
}

}  // namespace

void LocalityMonitor::Interval::measure() {
  for (Part& part : parts_) {
    const Reservoir sample = std::exchange(part.sample, {});
    part.blocks = static_cast<float>(sample.seen());
    part.duplicates = static_cast<float>(
        sample.seen() - estimate_distinct(frequency_histogram(sample.items()), sample.seen()));
  }
}

LocalityMonitor::LocalityMonitor(Method method, std::size_t streams, std::size_t cache_entries)
    : method_(method),
      cache_entries_(cache_entries),
      short_interval_blocks_(std::min(cache_entries / 4, most_short_interval_blocks)),
      streams_(streams),
      interval_blocks_(static_cast<std::size_t>(first_interval_factor * static_cast<double>(cache_entries))),
      unassigned_samples_(samples_per_interval()) {}

std::size_t LocalityMonitor::fixed_bytes(std::size_t streams) {
  return streams * (sizeof(Stream) + sizeof(Interval::Part) + 2 * sizeof(std::uint32_t) * least_samples);
}

// Samples are held twice, by the open interval and by the one being measured. An exact count's vectors
// may also be half empty.
std::size_t LocalityMonitor::bytes_per_cache_entry(Method method) {
  return static_cast<std::size_t>(std::ceil(2 * sizeof(std::uint32_t) * samples_per_entry(method)));
}

std::size_t LocalityMonitor::samples_per_interval() const {
  return static_cast<std::size_t>(sample_scale_ * samples_per_entry(method_) *
                                  static_cast<double>(cache_entries_));
}

std::size_t LocalityMonitor::memory_bytes() const {
  std::size_t bytes = streams_.size() * sizeof(Stream);
  for (const Stream& stream : streams_) bytes += stream.sample.items().capacity() * sizeof(std::uint32_t);
  return bytes;
}

// A reservoir's size is set in advance, so it is a share of what the stream is expected to write.
Reservoir LocalityMonitor::open_reservoir(const Stream& stream) {
  if (!method_.sample) return Reservoir(UINT32_MAX);
  const double sampling_rate = sample_scale_ * *method_.sample;
  const double wanted = stream.blocks.has_value()
                            ? sampling_rate * stream.blocks.next()
                            : std::min(sampling_rate * static_cast<double>(interval_blocks_),
                                       static_cast<double>(unassigned_samples_) / 4);
  const std::size_t granted = std::min(static_cast<std::size_t>(wanted), unassigned_samples_);
  unassigned_samples_ -= granted;
  return Reservoir(static_cast<std::uint32_t>(granted) + least_samples);
}

void LocalityMonitor::observe(StreamIndex stream, const CacheKey& key, bool was_hit) {
  // An interval runs over while the last one is being measured, but not beyond its memory.
  if (blocks_ >= cache_entries_) return;
  Stream& state = streams_[stream];
  if (state.sample.capacity() == 0) state.sample = open_reservoir(state);
  state.sample.offer(static_cast<std::uint32_t>(key.digest()), random_);
  ++blocks_;
  hits_ += was_hit ? 1 : 0;
  watch_hit_ratio(was_hit);
}

// A significant drop is to under half of both the last window's ratio and the historical one.
void LocalityMonitor::watch_hit_ratio(bool was_hit) {
  window_hits_ += was_hit ? 1 : 0;
  if (blocks_ % short_interval_blocks_ != 0) return;
  const double ratio =
      static_cast<double>(std::exchange(window_hits_, 0)) / static_cast<double>(short_interval_blocks_);
  const double expected =
      std::min(std::exchange(last_window_ratio_, ratio), past_hits_ / std::max(past_blocks_, 1.0));
  if (2 * ratio < expected) is_disturbed_ = true;
}

void LocalityMonitor::forget(StreamIndex stream) {
  streams_[stream].tli = {};
  streams_[stream].blocks = {};
}

bool LocalityMonitor::is_due() const {
  return !is_measuring_ &&
         (blocks_ >= interval_blocks_ || (is_disturbed_ && blocks_ >= short_interval_blocks_));
}

LocalityMonitor::Interval LocalityMonitor::end_interval() {
  past_blocks_ = past_blocks_ * history_memory + static_cast<double>(blocks_);
  past_hits_ = past_hits_ * history_memory + static_cast<double>(hits_);
  const double factor = std::max(1 - past_hits_ / past_blocks_, least_interval_factor);
  interval_blocks_ = static_cast<std::size_t>(factor * static_cast<double>(cache_entries_));

  Interval ended;
  ended.scale_ = static_cast<float>(interval_blocks_) / static_cast<float>(blocks_);
  for (std::size_t stream = 0; stream < streams_.size(); ++stream) {
    Stream& state = streams_[stream];
    if (state.sample.seen() == 0 && !state.blocks.has_value()) continue;
    ended.parts_.push_back(
        {.stream = static_cast<StreamIndex>(stream), .sample = std::exchange(state.sample, {})});
  }
  sample_scale_ = is_lean_ ? lean_share : 1;
  unassigned_samples_ = samples_per_interval();
  blocks_ = hits_ = window_hits_ = 0;
  is_disturbed_ = false;
  is_measuring_ = true;
  return ended;
}

void LocalityMonitor::apply(const Interval& interval) {
  for (const Interval::Part& part : interval.parts_) {
    streams_[part.stream].tli.add(part.duplicates * interval.scale_);
    streams_[part.stream].blocks.add(part.blocks * interval.scale_);
  }
  is_measuring_ = false;
}

std::optional<double> LocalityMonitor::predicted_tli(StreamIndex stream) const {
  const Forecast& tli = streams_[stream].tli;
  return tli.has_value() ? std::optional<double>(tli.next()) : std::nullopt;
}

std::optional<double> LocalityMonitor::locality(StreamIndex stream) const {
  const std::optional<double> tli = predicted_tli(stream);
  if (!tli) return std::nullopt;
  return std::min(*tli / std::max(predicted_blocks(stream), 1e-30), 1.0);
}

}  // namespace slade
