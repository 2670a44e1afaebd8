#pragma once

#include <string>

namespace slade {

struct InlineOptions {
  std::string policy = "lru";
};

}  // namespace slade
