#pragma once

#include <list>
#include <map>
#include <memory>
#include <unordered_map>
#include <vector>

#include "core/io/blocking_pool.h"
#include "core/io/waiting.h"
#include "core/journal/journal.h"
#include "core/metadata/metadata.h"

namespace slade {

// One position in a volume's tree of map pages. Pointing at it keeps it and its ancestors in memory.
struct MapPage {
  static constexpr std::size_t memory_bytes = format::table_cells * sizeof(std::uint64_t) + 256;

  std::shared_ptr<MapPage> parent;
  std::uint32_t index_in_parent = 0;
  // None while all cells are zero: such a page has no record, and its parent's cell is zero too.
  PageId id{};
  // Block ids in a leaf, page ids above.
  std::vector<std::uint64_t> cells;
  std::uint32_t nonzero_cells = 0;
  std::unordered_map<std::uint32_t, std::weak_ptr<MapPage>> children;  // those in memory

  enum class State { unread, being_read, ready };
  State state = State::unread;
  Condition read_ended;
  Epoch changed{};
  bool recently_used = true;
};

using MapPagePtr = std::shared_ptr<MapPage>;

// Cells of shared leaves that have been given other ids for the same contents.
struct Repointed {
  BlockId from;
  BlockId to;
};
using RepointedCells = std::map<PageId, std::map<std::uint32_t, Repointed>>;

// The map pages that one reactor has in memory, evicted by the clock algorithm.
class PageCache {
 public:
  PageCache(const Metadata& metadata, BlockingPool& blocking, Journal& journal, std::uint64_t memory_bytes)
      : metadata_(metadata),
        blocking_(blocking),
        journal_(journal),
        capacity_(memory_bytes / MapPage::memory_bytes) {}

  // Null unless the child is in memory and ready.
  static MapPagePtr find_child(const MapPage& parent, std::uint32_t index);
  Task<MapPagePtr> fetch_child(MapPagePtr parent, std::uint32_t index);
  // Makes the same changes, which have been committed, in each map's own copy of those leaves.
  Task<> catch_up(const RepointedCells& cells);

 private:
  Task<> read(MapPage& page);
  Task<> make_room();
  // Returns whether a commit would let it evict more.
  bool evict();

  const Metadata& metadata_;
  BlockingPool& blocking_;
  Journal& journal_;
  std::size_t capacity_;
  std::list<MapPagePtr> pages_;
};

}  // namespace slade
