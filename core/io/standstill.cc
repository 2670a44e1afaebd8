#include "core/io/standstill.h"

#include <vector>

namespace slade {

Standstill::Standstill(std::set<Reactor*> reactors) : reactors_(std::move(reactors)) {
  const std::shared_future<void> end = end_.get_future();
  std::vector<std::future<void>> stops;
  for (Reactor* reactor : reactors_) {
    const auto stop = std::make_shared<std::promise<void>>();
    stops.push_back(stop->get_future());
    reactor->post([stop, end] {
      stop->set_value();
      end.wait();
    });
  }
  for (const std::future<void>& stop : stops) stop.wait();
}

}  // namespace slade
