#pragma once

#include <atomic>
#include <utility>

#include "core/base/error.h"

namespace slade::vhost {

// The open files that all sockets and guests may have together. Thread-safe.
class DescriptorQuota {
 public:
  // What one user has taken, which goes back when this ends.
  class Share {
   public:
    Share(DescriptorQuota& quota, std::size_t count) : quota_(quota) { add(count); }
    Share(Share&&) = delete;
    ~Share() { quota_.left_ += count_; }

    void add(std::size_t count) {
      std::size_t left = quota_.left_;
      do {
        if (left < count)
          throw Error(EMFILE,
                      "the limit on open files leaves no room for it; raise LimitNOFILE= or ulimit -n");
      } while (!quota_.left_.compare_exchange_weak(left, left - count));
      count_ += count;
    }

   private:
    DescriptorQuota& quota_;
    std::size_t count_ = 0;
  };

  explicit DescriptorQuota(std::size_t count) : left_(count) {}

 private:
  std::atomic<std::size_t> left_;
};

}  // namespace slade::vhost
