#pragma once

#include <string>
#include <vector>

#include "tools/sladectl/image/image_options.h"

namespace slade::ctl {

// Prints what a pool would store for these images. It needs no pool.
void estimate(const std::vector<std::string>& locations, const ImageOptions& options, bool json);

}  // namespace slade::ctl
