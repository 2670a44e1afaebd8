#include "core/base/mutex.h"

namespace slade::test {

// It is never built. tools/lint fails unless clang-tidy objects to it.
class Unguarded {
 public:
  void count() { ++count_; }

 private:
  Mutex mutex_;
  int count_ ABSL_GUARDED_BY(mutex_) = 0;
};

}  // namespace slade::test
