#include "core/volume/block_map.h"

#include <algorithm>

#include "core/volume/map_shape.h"

namespace slade {
namespace {

// Leaves are level 0. Four levels span 4 PiB, so a tree never changes height.
constexpr unsigned anchor_level = 4;
constexpr std::uint32_t cell_of(BlockNumber block, unsigned level) {
  return static_cast<std::uint32_t>(raw(block) / blocks_per_cell(level) % format::table_cells);
}

constexpr BlockNumber end_of_cell(BlockNumber block, unsigned level) {
  return BlockNumber{(raw(block) | (blocks_per_cell(level) - 1)) + 1};
}

// Where the run of empty cells that holds the start of `range` ends.
BlockNumber end_of_hole(const MapPage& page, unsigned level, BlockRange range) {
  BlockNumber end = end_of_cell(range.first, level);
  for (std::size_t cell = cell_of(range.first, level) + 1;
       end < range.end && cell < page.cells.size() && page.cells[cell] == 0; ++cell) {
    end = end + blocks_per_cell(level);
  }
  return std::min(end, range.end);
}

}  // namespace

BlockMap::BlockMap(Store& store, PageCache& cache, VolumeId volume, PageId root)
    : store_(store), cache_(cache), volume_(volume), anchor_(std::make_shared<MapPage>()) {
  anchor_->cells = {raw(root)};
}

Task<BlockMap::Stretch> BlockMap::find(BlockRange range, BlockNumber* unreadable_end) {
  Stretch stretch;
  MapPagePtr page = anchor_;
  for (unsigned level = anchor_level; level > 0; --level) {
    const std::uint32_t cell = cell_of(range.first, level);
    if (page->cells[cell] == 0) {
      stretch.end = end_of_hole(*page, level, range);
      co_return stretch;
    }
    if (unreadable_end != nullptr) *unreadable_end = std::min(end_of_cell(range.first, level), range.end);
    MapPagePtr child = PageCache::find_child(*page, cell);
    if (!child) child = co_await cache_.fetch_child(page, cell);
    page = std::move(child);
  }
  stretch.leaf = std::move(page);
  stretch.end = std::min(end_of_cell(range.first, 1), range.end);
  co_return stretch;
}

Task<> BlockMap::look_up(BlockRange range, std::span<BlockId> ids) {
  for (BlockRange rest = range; rest.count() > 0;) {
    const Stretch stretch = co_await find(rest);
    for (; rest.first < stretch.end; rest.first = rest.first + 1) {
      ids[rest.first - range.first] = stretch.leaf ? at(*stretch.leaf, rest.first) : BlockId();
    }
  }
}

Task<MapPagePtr> BlockMap::open_leaf(BlockNumber block) {
  MapPagePtr page = anchor_;
  for (unsigned level = anchor_level; level > 0; --level) {
    MapPagePtr child = PageCache::find_child(*page, cell_of(block, level));
    if (!child) child = co_await cache_.fetch_child(page, cell_of(block, level));
    page = std::move(child);
  }
  co_return page;
}

int BlockMap::assign(MapPage& leaf, BlockNumber block, Hold hold, const Journal::Entry& entry) {
  const BlockId before = at(leaf, block);
  const BlockId after = hold.id();
  if (before == after) return 0;
  if (hold) entry->gain(std::move(hold));
  if (!before.is_hole()) entry->lose(before);
  set_cell(leaf, cell_of(block, 0), after.packed(), entry);
  return (after.is_hole() ? 0 : 1) - (before.is_hole() ? 0 : 1);
}

// A page comes into being with its first cell and goes with its last, which in turn changes its parent.
void BlockMap::set_cell(MapPage& leaf, std::uint32_t index, std::uint64_t value,
                        const Journal::Entry& entry) {
  for (MapPage* page = &leaf; page != anchor_.get(); page = page->parent.get()) {
    const PageId id_before = page->id;
    if (id_before == PageId{}) page->id = store_.page_ids.next();
    if (page->cells[index] != 0) --page->nonzero_cells;
    if (value != 0) ++page->nonzero_cells;
    page->cells[index] = value;
    page->changed = entry.epoch();
    entry->page_edits.push_back({page->id, {index, value}});
    if (page->nonzero_cells == 0) entry->dropped_pages.push_back(std::exchange(page->id, PageId{}));
    if (page->id == id_before) return;
    index = page->index_in_parent;
    value = raw(page->id);
  }
  anchor_->cells[0] = value;
  entry->volumes[volume_].root = PageId{value};
}

}  // namespace slade
