#pragma once

#include <absl/container/flat_hash_map.h>

#include <deque>

#include "core/container/container_table.h"
#include "core/container/hold.h"

namespace slade::post {

// Finds the stored block that has given contents, with few reads of an index that is far larger than
// memory (Zhu, Li and Patterson). RocksDB's Bloom filters are the summary vector, which answers for new
// contents. A hit brings in its whole container's fingerprints, which answer for the duplicates that follow.
// Blocks. Not thread-safe.
class FingerprintIndex {
 public:
  struct Counters {
    std::atomic<std::uint64_t> look_ups = 0;
    // Probes that passed the filters, and fetches of a container's fingerprints.
    std::atomic<std::uint64_t> reads = 0;
  };

  FingerprintIndex(const Metadata& metadata, ContainerTable& containers, std::uint64_t memory_bytes);

  // A hold on a live block with bytes of its own and this whole fingerprint, or an empty one.
  Hold find(DomainId domain, const Fingerprint& fingerprint);

  [[nodiscard]] const Counters& counters() const { return counters_; }

 private:
  struct List {
    DomainId domain{};
    std::vector<Fingerprint> fingerprints;
  };

  Hold hold_if_equal(BlockId candidate, DomainId domain, const Fingerprint& fingerprint);
  const List& list_of(const Container& container);

  const Metadata& metadata_;
  ContainerTable& containers_;
  const std::size_t most_lists_;
  absl::flat_hash_map<ContainerId, List> lists_;
  std::deque<ContainerId> by_age_;
  absl::flat_hash_map<std::uint64_t, BlockId> by_digest_;
  Counters counters_;
};

}  // namespace slade::post
