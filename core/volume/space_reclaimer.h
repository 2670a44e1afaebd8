#pragma once

#include "core/io/task.h"

namespace slade {

// What a writer awaits before it gives up for lack of space.
class SpaceReclaimer {
 public:
  virtual ~SpaceReclaimer() = default;

  // Frees what can be freed at once. Any reactor may await it.
  virtual Task<> reclaim() = 0;
};

}  // namespace slade
