#include "tests/benchmarks/evaluation/latency_model.h"

#include <numeric>

#include "core/base/error.h"

namespace slade::evaluation {
namespace {

constexpr std::uint64_t region_blocks = std::uint64_t{1} << 36;
// The fingerprints of a full container.
constexpr std::uint64_t listing_blocks = container_slots * sizeof(Fingerprint) / block_bytes;

double arrival_of(const ctl::TraceRequest& request) {
  return static_cast<double>(request.time_ns) / 1e9;
}

std::vector<std::uint64_t> addresses_in_place(const ctl::StreamRequest& next) {
  std::vector<std::uint64_t> addresses(next.request.hashes.size());
  if (next.request.first_block + addresses.size() > region_blocks)
    throw Error(EINVAL, "block {} is beyond the largest volume that is modelled", next.request.first_block);
  // Volumes start on different disks, or all would begin by queueing for the first.
  const std::uint64_t start = (next.stream + 1) * (region_blocks + DiskArray::chunk_blocks);
  std::iota(addresses.begin(), addresses.end(), start + next.request.first_block);
  return addresses;
}

// Containers, too, start on different disks.
std::uint64_t address_of(BlockId id) {
  return id.packed() + raw(id.container()) * DiskArray::chunk_blocks;
}

}  // namespace

void LatencyModel::read(const ctl::StreamRequest& read) {
  std::vector<std::uint64_t> addresses = addresses_in_place(read);
  for (std::uint64_t& address : addresses) {
    if (const auto found = moved_.find(address); found != moved_.end()) address = found->second;
  }
  serve(read.request, arrival_of(read.request), std::move(addresses));
}

void LatencyModel::write_in_place(const ctl::StreamRequest& write) {
  serve(write.request, arrival_of(write.request), addresses_in_place(write));
}

void LatencyModel::write(const ctl::StreamRequest& write, const ctl::SimulatedPool::Write& outcome) {
  const std::vector<std::uint64_t> in_place = addresses_in_place(write);
  std::vector<std::uint64_t> stored;
  for (std::size_t i = 0; i < in_place.size(); ++i) {
    moved_[in_place[i]] = address_of(outcome.places[i]);
    if (!outcome.stored[i].is_hole()) stored.push_back(address_of(outcome.stored[i]));
  }
  const double hashed =
      arrival_of(write.request) + hash_seconds_per_block * static_cast<double>(in_place.size());
  const bool waits = in_place.size() >= large_write_blocks;
  serve(write.request, waits ? prefetch(hashed, outcome.prefetched) : hashed, std::move(stored));
  if (!waits) prefetch(hashed, outcome.prefetched);
}

double LatencyModel::prefetch(double start, std::span<const ContainerId> containers) {
  std::vector<std::uint64_t> addresses;
  for (const ContainerId container : containers) {
    for (std::uint64_t i = 0; i < listing_blocks; ++i)
      addresses.push_back(address_of({container, Slot{0}}) + i);
  }
  return disks_.transfer(start, std::move(addresses));
}

void LatencyModel::serve(const ctl::TraceRequest& request, double start,
                         std::vector<std::uint64_t> addresses) {
  Totals& totals = request.is_write ? writes_ : reads_;
  ++totals.requests;
  for (std::size_t i = 0; i < addresses.size(); ++i) {
    if (i == 0 || addresses[i] != addresses[i - 1] + 1) ++totals.extents;
  }
  totals.seconds += disks_.transfer(start, std::move(addresses)) - arrival_of(request);
}

}  // namespace slade::evaluation
