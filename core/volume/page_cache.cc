#include "core/volume/page_cache.h"

#include <algorithm>

namespace slade {

MapPagePtr PageCache::find_child(const MapPage& parent, std::uint32_t index) {
  const auto found = parent.children.find(index);
  if (found == parent.children.end()) return nullptr;
  MapPagePtr child = found->second.lock();
  child->recently_used = true;
  return child->state == MapPage::State::ready ? child : nullptr;
}

Task<MapPagePtr> PageCache::fetch_child(MapPagePtr parent, std::uint32_t index) {
  co_await make_room();
  MapPagePtr page = parent->children[index].lock();
  if (!page) {
    page = std::make_shared<MapPage>();
    page->parent = parent;
    page->index_in_parent = index;
    page->id = PageId{parent->cells[index]};
    page->cells.resize(format::table_cells);
    if (page->id == PageId{}) page->state = MapPage::State::ready;
    parent->children[index] = page;
    pages_.push_back(page);
  }
  while (page->state == MapPage::State::being_read) co_await page->read_ended.wait();
  if (page->state == MapPage::State::unread) co_await read(*page);
  co_return page;
}

Task<> PageCache::catch_up(const RepointedCells& cells) {
  std::vector<MapPagePtr> copies;
  for (const MapPagePtr& page : pages_) {
    if (cells.contains(page->id)) copies.push_back(page);
  }
  for (const MapPagePtr& page : copies) {
    // That read may have begun before the commit.
    while (page->state == MapPage::State::being_read) co_await page->read_ended.wait();
    const auto changes = cells.find(page->id);
    if (changes == cells.end()) continue;
    for (const auto& [index, change] : changes->second) {
      if (page->cells[index] == change.from.packed()) page->cells[index] = change.to.packed();
    }
  }
}

Task<> PageCache::read(MapPage& page) {
  std::vector<std::uint64_t> cells;
  const std::function<void()> get = [&, id = page.id] {
    const std::optional<std::string> record = metadata_.get(format::key(format::Table::map_page, id));
    if (!record) throw Error(EIO, "map page {} is missing from the pool's metadata", raw(id));
    cells = format::decode_assignments(*record);
  };
  page.state = MapPage::State::being_read;
  try {
    co_await blocking_.run(get);
  } catch (...) {
    page.state = MapPage::State::unread;
    page.read_ended.notify_all();
    throw;
  }
  page.nonzero_cells =
      format::table_cells - static_cast<std::uint32_t>(std::count(cells.begin(), cells.end(), 0));
  page.cells = std::move(cells);
  page.state = MapPage::State::ready;
  page.read_ended.notify_all();
}

Task<> PageCache::make_room() {
  if (!evict()) co_return;
  try {
    co_await journal_.commit();
  } catch (const Error&) {
    co_return;  // A pool that has failed keeps its changed pages, and must still serve reads.
  }
  evict();
}

bool PageCache::evict() {
  const Epoch committed = journal_.committed();
  bool met_changed_page = false;
  // Two turns: the first may only clear the marks of recent use.
  for (std::size_t steps = 2 * pages_.size(); steps > 0 && pages_.size() > capacity_; --steps) {
    MapPage& page = *pages_.front();
    const bool is_changed = page.changed > committed;
    met_changed_page = met_changed_page || is_changed;
    if (std::exchange(page.recently_used, false) || is_changed || pages_.front().use_count() > 1) {
      pages_.splice(pages_.end(), pages_, pages_.begin());
    } else {
      page.parent->children.erase(page.index_in_parent);
      pages_.pop_front();
    }
  }
  return met_changed_page && pages_.size() > capacity_;
}

}  // namespace slade
