#pragma once

#include <memory>
#include <string>

namespace prometheus {
class Collectable;
class Exposer;
}  // namespace prometheus

namespace slade {

class Pool;
namespace post {
class Worker;
}

// Serves a pool's figures to Prometheus at /metrics. Names are only ever added.
class MetricsEndpoint {
 public:
  // Takes a numeric "HOST:PORT".
  MetricsEndpoint(const std::string& address, Pool& pool, const post::Worker& worker);
  ~MetricsEndpoint();

  // With the port that was bound.
  [[nodiscard]] const std::string& address() const { return address_; }

 private:
  std::shared_ptr<prometheus::Collectable> collector_;
  std::unique_ptr<prometheus::Exposer> exposer_;
  std::string address_;
};

}  // namespace slade
