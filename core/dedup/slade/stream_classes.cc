#include "core/dedup/slade/stream_classes.h"

#include <algorithm>
#include <numeric>

namespace slade {
namespace {

// The localities at which one class ends and the next begins.
constexpr std::array<double, StreamClasses::count - 2> class_bounds{1.0 / 32, 1.0 / 8, 1.0 / 2};
// A stream leaves its class only when it is outside by this factor, since estimates are noisy.
constexpr double class_stickiness = 1.25;
constexpr double count_memory = 0.5;
// Only some evicted keys leave a ghost, so a hit on one stands for several.
constexpr double hits_per_ghost = 4;
// A stream that has fallen idle is not judged by a stray hit.
constexpr double least_blocks = 32;
// Streams are alike if one class writes this much of all the blocks.
constexpr double dominant_share = 0.98;

StreamClass class_at(double locality) {
  return static_cast<StreamClass>(1 +
                                  (std::ranges::upper_bound(class_bounds, locality) - class_bounds.begin()));
}

}  // namespace

void StreamClasses::note_look_up(StreamIndex stream, const RankedCache::Hit& hit) {
  ++streams_[stream].blocks;
  if (hit.was.is_written() && hit.was.owner() != stream)
    streams_[hit.was.owner()].hits_by_others += hit.id.is_hole() ? hits_per_ghost : 1;
}

bool StreamClasses::sort(const LocalityMonitor& monitor) {
  std::array<double, count> blocks{};
  for (std::size_t index = 0; index < streams_.size(); ++index) {
    Stream& stream = streams_[index];
    const std::optional<double> own = monitor.locality(static_cast<StreamIndex>(index));
    if (!own) continue;
    const double locality = *own + stream.hits_by_others / std::max(stream.blocks, least_blocks);
    stream.kind = stream.kind == unmeasured ? class_at(locality)
                                            : std::clamp(stream.kind, class_at(locality / class_stickiness),
                                                         class_at(locality * class_stickiness));
    blocks[stream.kind] += stream.blocks;
    for (double* faded : {&stream.blocks, &stream.hits_by_others})
      *faded = *faded > 1e-3 ? *faded * count_memory : 0;
  }
  return std::ranges::max(blocks) < dominant_share * std::accumulate(blocks.begin(), blocks.end(), 0.0);
}

}  // namespace slade
