#include "core/base/error.h"

#include <cstdlib>

#include "core/base/log.h"

namespace slade {

void invariant(bool holds, const char* what) {
  if (holds) return;
  log::set_level(log::Level::error);
  log::error("internal error, stopping: expected that {}", what);
  std::abort();
}

}  // namespace slade
