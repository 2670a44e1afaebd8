#pragma once

#include <atomic>
#include <functional>
#include <optional>
#include <string>

#include "core/base/mutex.h"

namespace slade {

// Whether a pool has turned read-only, which lasts until it is opened again. Thread-safe.
class FailureState {
 public:
  // Ends all committing, and logs why. The first reason is kept.
  void fail(const std::string& reason);
  // The same, when that is intended.
  void freeze(const std::string& reason);

  [[nodiscard]] bool has_failed() const { return has_failed_; }
  [[nodiscard]] std::optional<std::string> reason() const;
  // Throws Cause::read_only after a failure.
  void require_writable() const;

  // `listener` is called once, just after has_failed() has turned true. An empty one ends that.
  void on_failure(std::function<void()> listener);

 private:
  void end_writing(const std::string& reason) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  Mutex mutex_;
  std::function<void()> listener_ ABSL_GUARDED_BY(mutex_);
  std::string reason_;  // constant once `has_failed_`
  std::atomic<bool> has_failed_ = false;
};

}  // namespace slade
