#include "core/io/waiting.h"

#include "core/base/error.h"
#include "core/io/reactor.h"

namespace slade {

void Condition::notify_all() {
  for (const std::coroutine_handle<> waiter : waiters_) Reactor::current().resume(waiter);
  waiters_.clear();
}

TaskGroup::~TaskGroup() {
  invariant(running_ == 0, "a task group is joined before it is destroyed");
}

Detached TaskGroup::supervise(Task<> task) {
  ++running_;
  try {
    Task<> running = std::move(task);
    co_await running;
  } catch (...) {
    if (!failure_) failure_ = std::current_exception();
  }
  if (--running_ == 0) drained_.notify_all();
}

Task<> TaskGroup::join() {
  while (running_ > 0) co_await drained_.wait();
  if (failure_) std::rethrow_exception(std::exchange(failure_, nullptr));
}

Allowance::Permit& Allowance::Permit::operator=(Permit&& other) noexcept {
  std::swap(owner_, other.owner_);
  std::swap(units_, other.units_);
  return *this;
}

Allowance::Permit::~Permit() {
  if (owner_ == nullptr) return;
  owner_->available_ += units_;
  owner_->returned_.notify_all();
}

Task<Allowance::Permit> Allowance::take(std::size_t units) {
  while (available_ < units) co_await returned_.wait();
  available_ -= units;
  co_return Permit(*this, units);
}

}  // namespace slade
