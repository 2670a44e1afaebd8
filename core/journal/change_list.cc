#include "core/journal/change_list.h"

#include <iterator>

#include "core/base/error.h"

namespace slade {

void ChangeList::append(ContainerId container, Extent place, const std::byte* contents) {
  constexpr std::size_t most_few_blocks = 32;
  ++changes_.appended[container];
  changes_.has_many_blocks = changes_.has_many_blocks || changes_.few_blocks.size() == most_few_blocks;
  if (!changes_.has_many_blocks)
    changes_.few_blocks.push_back({place, {reinterpret_cast<const char*>(contents), block_bytes}});
}

void ChangeList::change_index(std::vector<Changes::IndexEntry> entries) {
  changes_.index_entries.insert(changes_.index_entries.end(), std::make_move_iterator(entries.begin()),
                                std::make_move_iterator(entries.end()));
}

void ChangeList::add_copy_of_volume(VolumeId id, const format::VolumeRecord& record,
                                    const format::VolumeState& state) {
  const bool is_new =
      changes_.volumes.insert({id, {record, state.root, state.usage, false, record.is_snapshot()}}).second;
  invariant(is_new, "a volume's id is never reused");
}

void ChangeList::erase_volume(VolumeId id, bool is_snapshot) {
  changes_.volumes[id].erased = true;
  changes_.volumes[id].is_snapshot = is_snapshot;
}

}  // namespace slade
