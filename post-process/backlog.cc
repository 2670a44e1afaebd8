#include "post-process/backlog.h"

#include <algorithm>
#include <cmath>

namespace slade::post {
namespace {

using namespace std::chrono_literals;

// In time spent working.
constexpr auto rate_half_life = 4s;

constexpr auto trend_span = 1h;
// Each step of work lowers the backlog a little, so it is compared only this often.
constexpr auto time_between_samples = 5min;
constexpr std::uint64_t least_growth_blocks = container_slots;

}  // namespace

Backlog::Backlog(const format::Usage& usage, format::Compression compression) {
  const std::uint64_t to_move =
      std::max(compression == format::Compression::none ? 0 : usage.uncompressed, usage.on_fast_tier);
  blocks = std::max(usage.pending, to_move);
  stages = usage.pending + to_move;
}

void WorkRate::add(std::uint64_t blocks, std::chrono::duration<double> taken) {
  const double kept = std::exp2(-(taken / rate_half_life));
  blocks_ = blocks_ * kept + static_cast<double>(blocks);
  seconds_ = seconds_ * kept + taken.count();
}

std::optional<double> WorkRate::blocks_per_second() const {
  return blocks_ >= 1 && seconds_ > 0 ? std::optional(blocks_ / seconds_) : std::nullopt;
}

void BacklogTrend::note(std::uint64_t blocks, Clock::Time now) {
  latest_blocks_ = blocks;
  if (!samples_.empty() && now - samples_.back().time < time_between_samples) return;
  if (!samples_.empty() && blocks < samples_.back().blocks) samples_.clear();
  samples_.push_back({now, blocks});
  while (samples_.size() > 1 && now - samples_[1].time >= trend_span) samples_.pop_front();
}

bool BacklogTrend::has_only_grown() const {
  return !samples_.empty() && samples_.back().time - samples_.front().time >= trend_span &&
         std::min(latest_blocks_, samples_.back().blocks) >= samples_.front().blocks + least_growth_blocks;
}

}  // namespace slade::post
