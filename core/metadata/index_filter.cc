#include "core/metadata/index_filter.h"

#include "core/base/error.h"
#include "core/format/keys.h"
#include "core/format/records.h"

namespace slade {
namespace {

class DeadEntryFilter final : public rocksdb::CompactionFilter {
 public:
  explicit DeadEntryFilter(std::shared_ptr<const RangeSet> dead) : dead_(std::move(dead)) {}

  [[nodiscard]] const char* Name() const override { return "slade.dead_entries"; }
  bool Filter(int /*level*/, const rocksdb::Slice& key, const rocksdb::Slice& value, std::string* /*changed*/,
              bool* /*has_changed*/) const override {
    return format::is_index_entry(key.ToStringView()) && names_any_of(*dead_, value.ToStringView());
  }

 private:
  const std::shared_ptr<const RangeSet> dead_;
};

}  // namespace

bool names_any_of(const RangeSet& containers, std::string_view index_entry) {
  try {
    return containers.contains(raw(format::decode_block_id(index_entry).container()));
  } catch (const Error&) {
    return false;
  }
}

void IndexFilter::drop_entries_of(std::shared_ptr<const RangeSet> containers) {
  const Lock lock(mutex_);
  dead_ = std::move(containers);
}

std::unique_ptr<rocksdb::CompactionFilter> IndexFilter::CreateCompactionFilter(
    const rocksdb::CompactionFilter::Context& /*context*/) {
  const Lock lock(mutex_);
  return dead_ ? std::make_unique<DeadEntryFilter>(dead_) : nullptr;
}

}  // namespace slade
