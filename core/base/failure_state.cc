#include "core/base/failure_state.h"

#include "core/base/error.h"
#include "core/base/log.h"

namespace slade {

void FailureState::fail(const std::string& reason) {
  const Lock lock(mutex_);
  if (has_failed_) return;
  log::error("the pool is read-only until sladed restarts: {}", reason);
  end_writing(reason);
}

void FailureState::freeze(const std::string& reason) {
  const Lock lock(mutex_);
  if (!has_failed_) end_writing(reason);
}

void FailureState::end_writing(const std::string& reason) {
  reason_ = reason;
  has_failed_ = true;
  if (listener_) listener_();
}

std::optional<std::string> FailureState::reason() const {
  return has_failed_ ? std::optional(reason_) : std::nullopt;
}

void FailureState::require_writable() const {
  if (has_failed_) throw Error(Cause::read_only, "the pool is read-only: {}", reason_);
}

void FailureState::on_failure(std::function<void()> listener) {
  const Lock lock(mutex_);
  listener_ = std::move(listener);
}

}  // namespace slade
