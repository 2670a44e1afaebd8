#pragma once

#include <absl/container/flat_hash_set.h>

#include <set>

#include "core/commit/pool_totals.h"
#include "core/volume/catalog.h"

namespace slade::post {

// Goes through the leaves of many maps, and gives one that they share only once, as far as its memory allows.
// It reads what is committed, which troubles no reactor and no cache, so what it gives may be out of date. It
// passes over what cannot be read. It blocks, and is not thread-safe.
//
// A shared page has the same place in every map. So it takes one region of 4 GiB through all the maps before
// the next, and has to remember only that region's pages.
class MapWalker {
 public:
  struct Parts {
    const Metadata& metadata;
    const PoolTotals& totals;
    const Catalog& catalog;
  };
  enum class Maps { volumes, all };
  struct Leaf {
    std::shared_ptr<Volume> volume;
    BlockNumber first{};
    std::vector<std::uint64_t> cells;
  };

  MapWalker(Parts parts, Maps maps, std::uint64_t memory_bytes);

  // Reads a few pages at most, and so may give none before it has ended.
  std::optional<Leaf> next();
  [[nodiscard]] bool has_ended() const { return leaves_.empty() && places_.empty(); }

 private:
  // Volumes come before snapshots, so that their order is the one in which blocks are met.
  struct Place {
    std::uint64_t region = 0;
    bool is_snapshot = false;
    VolumeId map{};

    auto operator<=>(const Place&) const = default;
  };

  [[nodiscard]] std::vector<std::uint64_t> read(PageId page) const;
  void enter(Place place);
  bool is_new(PageId page);

  const Parts parts_;
  const std::size_t most_remembered_;
  std::set<Place> places_;  // for each map, the first region that may be left
  std::uint64_t region_ = 0;
  absl::flat_hash_set<PageId> seen_;
  // Of the map that it is in, the last first.
  std::shared_ptr<Volume> volume_;
  std::vector<std::pair<BlockNumber, PageId>> leaves_;
};

}  // namespace slade::post
