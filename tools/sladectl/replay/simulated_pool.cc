#include "tools/sladectl/replay/simulated_pool.h"

#include <algorithm>

namespace slade::ctl {
namespace {

constexpr std::uint64_t writes_between_memory_checks = 256;

CacheKey key_of(const TraceHash& hash) {
  CacheKey key;
  key.words = {hash[0], 0, 0, hash[1]};
  return key;
}

}  // namespace

SimulatedPool::SimulatedPool(const InlineOptions& options, std::size_t cache_bytes, format::Medium medium,
                             std::size_t streams, ThresholdScope scope)
    : cache_(options, cache_bytes, medium, [](const std::function<void()>& work) { work(); }) {
  AdaptiveThreshold* shared = scope == ThresholdScope::pool ? &shared_threshold_ : nullptr;
  for (std::uint32_t i = 1; i <= streams; ++i) streams_.emplace_back(cache_, VolumeId{i}, shared);
}

void SimulatedPool::submit(std::size_t stream_number, const TraceRequest& request) {
  Stream& stream = streams_[stream_number];
  const std::size_t count = request.hashes.size();
  if (!request.is_write) return stream.phase.note_read(count);

  last_write_.prefetched.clear();
  std::vector<CacheKey> keys(count);
  std::transform(request.hashes.begin(), request.hashes.end(), keys.begin(), key_of);
  const std::vector<Prefetch> wishes = stream.phase.prefetches_for(keys);
  if (count >= large_write_blocks) prefetch(stream, wishes);

  std::vector<Match> matches = stream.phase.look_up(keys);
  const BlockNumber first{request.first_block};
  note_threshold(stream.phase.threshold(), count);
  stream.phase.choose({first, first + count}, matches);
  place(stream, request, matches);
  stream.phase.remember(keys, last_write_.stored);

  if (count < large_write_blocks) prefetch(stream, wishes);
  if (++writes_ % writes_between_memory_checks == 0) peak_cache_bytes_ = peak_cache_bytes();
}

void SimulatedPool::note_threshold(std::uint32_t threshold, std::size_t blocks) {
  thresholds_.least = std::min(thresholds_.least, threshold);
  thresholds_.most = std::max(thresholds_.most, threshold);
  thresholds_.sum += static_cast<double>(threshold * blocks);
  thresholds_.blocks += blocks;
}

void SimulatedPool::place(Stream& stream, const TraceRequest& request, std::span<const Match> matches) {
  std::vector<BlockId>& places = last_write_.places;
  places.resize(matches.size());
  last_write_.stored.assign(matches.size(), {});
  for (std::size_t i = 0; i < matches.size(); ++i) {
    const Match& match = matches[i];
    if (match.is_taken) {
      ++stream.deduplicated_blocks;
      places[i] = match.cached.is_hole() ? places[*match.repeats] : match.cached;
    } else {
      places[i] = last_write_.stored[i] = store(stream, request.hashes[i]);
    }
  }
}

BlockId SimulatedPool::store(Stream& stream, const TraceHash& hash) {
  if (stream.next_slot == container_slots) {
    containers_.emplace_back();
    stream.open = ContainerId{containers_.size()};
    stream.next_slot = 0;
  }
  if (cache_.uses_hooks()) containers_[raw(stream.open) - 1].push_back(hash);
  return {stream.open, Slot{stream.next_slot++}};
}

void SimulatedPool::prefetch(Stream& stream, std::span<const Prefetch> wishes) {
  for (const Prefetch& wish : wishes.first(std::min(wishes.size(), most_prefetches_per_stream))) {
    const ContainerId id = wish.near.container();
    if (raw(id) > containers_.size()) continue;
    ContainerListing listing;
    for (const TraceHash& hash : containers_[raw(id) - 1]) {
      listing.push_back({key_of(hash), BlockId(id, static_cast<Slot>(listing.size()))});
    }
    stream.phase.add_prefetched(wish, listing);
    last_write_.prefetched.push_back(id);
    ++prefetches_;
  }
}

SimulatedPool::StreamResult SimulatedPool::result(std::size_t stream) const {
  return {streams_[stream].deduplicated_blocks, streams_[stream].phase.stats()};
}

std::uint64_t SimulatedPool::deduplicated_blocks() const {
  std::uint64_t total = 0;
  for (const Stream& stream : streams_) total += stream.deduplicated_blocks;
  return total;
}

}  // namespace slade::ctl
