#pragma once

#include <cstdint>

namespace slade {

// Gives back to the kernel the free pages within the heap. By itself glibc gives back only the heap's end, so
// under a load that never pauses, the resident memory would creep past the budget. Not thread-safe.
class HeapTrimmer {
 public:
  explicit HeapTrimmer(std::uint64_t memory_budget) : slack_bytes_(memory_budget / 64) {}

  // A trim holds up other threads' allocations, so it is done only once the resident memory has grown.
  void tend();

 private:
  const std::uint64_t slack_bytes_;
  std::uint64_t least_resident_bytes_ = 0;  // since the last trim
};

// Of this process, without mapped files. 0 if it cannot be told.
std::uint64_t private_resident_bytes();

}  // namespace slade
