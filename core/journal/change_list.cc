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

void ChangeList::copy_page(PageId page, unsigned level, std::span<const std::uint64_t> cells) {
  // The commit lists every cell, and keeps something for each container, of which there may be one a run.
  constexpr std::size_t weight_of_cells = 64;
  constexpr std::size_t bytes_per_weight = 32;
  changes_.page_copies.push_back({page, level == 0, format::encode_table(cells)});
  changes_.weight_of_copies += weight_of_cells + changes_.page_copies.back().cells.size() / bytes_per_weight;
  if (level == 0) return;
  for (const std::uint64_t cell : cells) {
    if (cell == 0) continue;
    share_page(PageId{cell});
    ++changes_.weight_of_copies;
  }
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
