#pragma once

#include <string>
#include <vector>

namespace slade::ctl {

// Prints what a pool would store for these raw disk images or block devices. It needs no pool.
void estimate(const std::vector<std::string>& paths, bool json);

}  // namespace slade::ctl
