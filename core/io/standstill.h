#pragma once

#include <future>
#include <set>

#include "core/io/reactor.h"

namespace slade {

// Stops some reactors, each between two pieces of its work, for as long as it lives. Its maker may then use
// what belongs to them, and sees all of that as of one instant. It must be brief, and only one may exist at a
// time.
class Standstill {
 public:
  // Blocks until all have stopped. Hold no lock that they might be waiting for.
  explicit Standstill(std::set<Reactor*> reactors);
  Standstill(Standstill&&) = delete;
  ~Standstill() { end_.set_value(); }

  [[nodiscard]] bool stops(Reactor& reactor) const { return reactors_.contains(&reactor); }

 private:
  const std::set<Reactor*> reactors_;
  std::promise<void> end_;
};

}  // namespace slade
