#pragma once

#include <list>

#include "core/base/units.h"
#include "core/io/waiting.h"

namespace slade {

// Lets changes to overlapping blocks run one at a time, in the order in which they asked. It belongs to
// one reactor.
class RangeLock {
 public:
  class Guard {
   public:
    Guard(Guard&& other) noexcept : lock_(std::exchange(other.lock_, nullptr)), place_(other.place_) {}
    Guard& operator=(Guard&&) = delete;
    ~Guard();

   private:
    friend RangeLock;
    Guard(RangeLock& lock, std::list<BlockRange>::iterator place) : lock_(&lock), place_(place) {}
    RangeLock* lock_;
    std::list<BlockRange>::iterator place_;
  };

  Task<Guard> acquire(BlockRange range);

 private:
  std::list<BlockRange> queue_;  // holders and waiters, oldest first
  Condition released_;
};

}  // namespace slade
