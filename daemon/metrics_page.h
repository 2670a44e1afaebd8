#pragma once

#include <functional>
#include <string_view>

#include "daemon/context.h"

namespace slade {

// Gives the pool's figures to `write` in small pieces, in Prometheus's text format. Names are only ever
// added.
void write_metrics(const Context& context, const std::function<void(std::string_view)>& write);

}  // namespace slade
