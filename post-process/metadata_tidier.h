#pragma once

#include <atomic>
#include <limits>

#include "core/commit/pool_totals.h"

namespace slade::post {

// RocksDB drops dead records only as new ones push them down, so metadata would not shrink with the data.
// This compacts it all when enough has died to pay for that. Thread-safe, and it blocks.
class MetadataTidier {
 public:
  MetadataTidier(Metadata& metadata, const PoolTotals& totals) : metadata_(metadata), totals_(totals) {}

  // Once it takes twice as much for each stored block as it has at best.
  void tidy_if_bloated();
  // Once it takes any more than it should.
  void tidy();
  void cancel() { is_cancelled_ = true; }

 private:
  [[nodiscard]] double find_bloat() const;

  Metadata& metadata_;
  const PoolTotals& totals_;
  std::atomic<bool> is_cancelled_ = false;
  // Since the last compaction. Maps that snapshots no longer share take space that is not bloat.
  std::atomic<double> least_bloat_ = std::numeric_limits<double>::max();
};

}  // namespace slade::post
