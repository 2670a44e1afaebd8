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
                             std::size_t streams)
    : cache_(options, cache_bytes, medium, [](const std::function<void()>& work) { work(); }) {
  for (std::uint32_t i = 1; i <= streams; ++i) streams_.emplace_back(cache_, VolumeId{i});
}

void SimulatedPool::submit(std::size_t stream_number, const TraceRequest& request) {
  Stream& stream = streams_[stream_number];
  const std::size_t count = request.hashes.size();
  if (!request.is_write) return stream.phase.note_read(count);

  std::vector<CacheKey> keys(count);
  std::transform(request.hashes.begin(), request.hashes.end(), keys.begin(), key_of);
  const std::vector<Prefetch> wishes = stream.phase.prefetches_for(keys);
  if (count >= large_write_blocks) prefetch(stream, wishes);

  std::vector<Match> matches = stream.phase.look_up(keys);
  const BlockNumber first{request.first_block};
  stream.phase.choose({first, first + count}, matches);
  std::vector<BlockId> stored(count);
  for (std::size_t i = 0; i < count; ++i) {
    if (matches[i].is_taken) {
      ++stream.deduplicated_blocks;
    } else {
      stored[i] = store(stream, request.hashes[i]);
    }
  }
  stream.phase.remember(keys, stored);

  if (count < large_write_blocks) prefetch(stream, wishes);
  if (++writes_ % writes_between_memory_checks == 0) peak_cache_bytes_ = peak_cache_bytes();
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
    ContainerListing listing;
    for (const TraceHash& hash : containers_[raw(id) - 1]) {
      listing.push_back({key_of(hash), BlockId(id, static_cast<Slot>(listing.size()))});
    }
    stream.phase.add_prefetched(wish, listing);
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
