#pragma once

#include <memory>
#include <vector>

#include "core/base/units.h"

namespace slade {

// Space that a commit frees. It is not reused while `readers` lives.
struct FreedSpace {
  std::vector<Extent> extents;
  std::weak_ptr<const void> readers;
};

}  // namespace slade
