#pragma once

#include "core/read/fast_cache.h"
#include "core/read/read_copies.h"
#include "core/volume/settler.h"
#include "core/volume/space_reclaimer.h"

namespace slade {

// Frees space for a writer, the cheapest first.
class Reclaimer final : public SpaceReclaimer {
 public:
  Reclaimer(const BlockSpace& space, ReadCopies& read_copies, FastCache& fast_cache, Settler& settler)
      : space_(space), read_copies_(read_copies), fast_cache_(fast_cache), settler_(settler) {}

  Task<> reclaim() override;
  // Sets what else to try, or null. Only while nothing writes.
  void set_last_resort(SpaceReclaimer* last_resort) { last_resort_ = last_resort; }

 private:
  const BlockSpace& space_;
  ReadCopies& read_copies_;
  FastCache& fast_cache_;
  Settler& settler_;
  SpaceReclaimer* last_resort_ = nullptr;
};

}  // namespace slade
