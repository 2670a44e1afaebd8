#pragma once

#include <memory>
#include <string>

#include "daemon/context.h"

struct mg_context;

namespace slade {

// Serves a pool's figures to Prometheus at /metrics.
class MetricsEndpoint {
 public:
  // Its listener, and the connections that it has accepted.
  static constexpr unsigned most_descriptors = 8;

  // Takes a numeric "HOST:PORT".
  MetricsEndpoint(const std::string& address, const Context& context);

  // With the port that was bound.
  [[nodiscard]] const std::string& address() const { return address_; }

 private:
  std::unique_ptr<mg_context, void (*)(mg_context*)> server_;
  std::string address_;
};

}  // namespace slade
