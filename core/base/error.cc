#include "core/base/error.h"

#include <cstdlib>

#include "core/base/log.h"

namespace slade {

void stop_for_bug(const char* expectation) {
  log::set_level(log::Level::error);
  log::error("internal error, stopping: expected that {}", expectation);
  std::abort();
}

}  // namespace slade
