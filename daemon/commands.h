#pragma once

#include <string>
#include <string_view>

#include "core/base/error.h"
#include "daemon/context.h"
#include "daemon/control_protocol.h"

namespace slade::control {

// Carries out one control message and gives the reply, both JSON. Of a long reply it gives only the end, and
// has sent the rest. Never throws; blocks.
std::string respond(const Context& context, std::string_view request, const Caller& caller);

std::string failure_line(const Error& error);

}  // namespace slade::control
