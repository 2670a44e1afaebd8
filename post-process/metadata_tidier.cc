#include "post-process/metadata_tidier.h"

#include <algorithm>

namespace slade::post {
namespace {

// What a stored block takes, if its map has no runs.
constexpr std::uint64_t metadata_bytes_per_block = 96;
// RocksDB's log and newest tables come and go.
constexpr std::uint64_t passing_metadata_bytes = 16 * mib;

std::uint64_t expected_metadata_bytes(const format::Usage& usage) {
  return (usage.stored + usage.orphans) * metadata_bytes_per_block;
}

}  // namespace

double MetadataTidier::find_bloat() const {
  const std::optional<std::uint64_t> known = metadata_.bytes_if_large();
  return static_cast<double>(known ? *known : metadata_.disk_bytes()) /
         static_cast<double>(expected_metadata_bytes(totals_.usage()) + passing_metadata_bytes);
}

void MetadataTidier::tidy_if_bloated() {
  const double bloat = find_bloat();
  least_bloat_ = std::min(least_bloat_.load(), std::max(bloat, 1.0));
  if (bloat > 2 * least_bloat_) tidy();
}

void MetadataTidier::tidy() {
  if (metadata_.shrink_to(expected_metadata_bytes(totals_.usage()), is_cancelled_))
    least_bloat_ = std::max(find_bloat(), 1.0);
}

}  // namespace slade::post
