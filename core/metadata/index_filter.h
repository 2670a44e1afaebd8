#pragma once

#include <rocksdb/compaction_filter.h>

#include <memory>

#include "core/base/mutex.h"
#include "core/base/range_set.h"

namespace slade {

// Has compactions of the indexes of fingerprints and of anchors drop the entries of dead containers.
// Thread-safe.
class IndexFilter final : public rocksdb::CompactionFilterFactory {
 public:
  // For the compactions that begin from now on. Null for none.
  void drop_entries_of(std::shared_ptr<const RangeSet> containers);

  [[nodiscard]] const char* Name() const override { return "slade.dead_entries"; }
  std::unique_ptr<rocksdb::CompactionFilter> CreateCompactionFilter(
      const rocksdb::CompactionFilter::Context& context) override;

 private:
  Mutex mutex_;
  std::shared_ptr<const RangeSet> dead_ ABSL_GUARDED_BY(mutex_);
};

// False for a value that is malformed.
bool names_any_of(const RangeSet& containers, std::string_view index_entry);

}  // namespace slade
