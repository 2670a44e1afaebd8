#pragma once

#include <functional>

#include "core/io/file_descriptor.h"

namespace slade::ctl {

// Work that may block in the kernel, or must not be cut short. It runs in a process of its own, which has
// nothing of this one's open, outlives it, and ignores the signals that ask a process to end.
class Errand {
 public:
  // The caller must have no other thread.
  explicit Errand(const std::function<void()>& work);

  [[nodiscard]] bool has_ended() const;
  // Waits for the end, and throws if the work did.
  void finish() const;

 private:
  FileDescriptor report_;
};

}  // namespace slade::ctl
