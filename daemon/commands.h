#pragma once

#include <string>
#include <string_view>

#include "core/error.h"
#include "daemon/control_protocol.h"

namespace slade {
class Pool;
namespace post {
class Worker;
}
}  // namespace slade

namespace slade::control {

// What commands work on.
struct Context {
  Pool& pool;
  post::Worker& worker;
  std::string nbd_socket;
};

// Carries out one control message and gives the reply, both JSON. Never throws; blocks.
std::string respond(const Context& context, std::string_view request, const Caller& caller);

std::string failure_line(const Error& error);

}  // namespace slade::control
