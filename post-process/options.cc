#include "post-process/options.h"

#include <sys/sysinfo.h>

namespace slade::post {

// Over the last minute. Unlike /proc, this call is there in any sandbox.
double find_host_load() {
  struct sysinfo host {};
  if (sysinfo(&host) != 0) return 1;
  return static_cast<double>(host.loads[0]) / (1U << SI_LOAD_SHIFT) / get_nprocs();
}

}  // namespace slade::post
