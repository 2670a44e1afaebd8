#include "daemon/heap_trimmer.h"

#include <malloc.h>
#include <unistd.h>

#include <algorithm>
#include <fstream>

namespace slade {

std::uint64_t private_resident_bytes() {
  std::uint64_t mapped = 0;
  std::uint64_t resident = 0;
  std::uint64_t shared = 0;
  std::ifstream("/proc/self/statm") >> mapped >> resident >> shared;
  return (resident - std::min(resident, shared)) * static_cast<std::uint64_t>(getpagesize());
}

void HeapTrimmer::tend() {
  const std::uint64_t resident = private_resident_bytes();
  least_resident_bytes_ = std::min(least_resident_bytes_, resident);
  if (resident <= least_resident_bytes_ + slack_bytes_) return;
  malloc_trim(0);
  least_resident_bytes_ = private_resident_bytes();
}

}  // namespace slade
