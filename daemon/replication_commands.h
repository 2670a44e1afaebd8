#pragma once

#include "daemon/control_message.h"

namespace slade::control {

// Nothing if the command is not one of those that send, receive or heal.
std::optional<Json> carry_out_for_replication(const Context& context, const Message& message,
                                              const Caller& caller);

}  // namespace slade::control
