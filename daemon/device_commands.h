#pragma once

#include "daemon/control_message.h"

namespace slade::control {

// Nothing if the command is not one of those that change devices.
std::optional<Json> carry_out_for_devices(const Context& context, const Message& message,
                                          const Caller& caller);

}  // namespace slade::control
