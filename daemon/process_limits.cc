#include "daemon/process_limits.h"

#include <pthread.h>
#include <sys/resource.h>

#include <algorithm>
#include <future>
#include <thread>
#include <vector>

#include "core/base/error.h"
#include "core/base/log.h"
#include "core/base/text.h"
#include "core/metadata/metadata.h"
#include "daemon/metrics.h"
#include "nbd-frontend/limits.h"

namespace slade {
namespace {

constexpr std::size_t stack_bytes = 2 * mib;
constexpr std::uint64_t least_first_stack_bytes = 256 * kib;
// Beside two for each reactor. This includes a few for commands and for io_uring.
constexpr unsigned other_threads = 32;
// Libraries, and what malloc reserves and does not use.
constexpr std::uint64_t unused_address_bytes = 384 * mib;
// RocksDB's largest files, with room to spare.
constexpr std::uint64_t least_file_bytes = 128 * mib;

// The standard three, the pool's small files and logs, the reactors of the first worker and of a scrub, and
// those that are open for a moment.
constexpr std::uint64_t other_descriptors = 32;
// RocksDB passes its own limit for the files that a compaction or a scan is reading.
constexpr std::uint64_t metadata_files_beyond_limit = 16;
constexpr unsigned least_metadata_files = 24;
constexpr std::size_t least_connections = 4;
constexpr std::size_t room_for_added_devices = 4;
constexpr std::size_t ample_room_for_devices = 256;

std::uint64_t limit_on(int resource) {
  rlimit limit{RLIM_INFINITY, RLIM_INFINITY};
  getrlimit(static_cast<__rlimit_resource_t>(resource), &limit);
  return limit.rlim_cur;
}

void require_bytes(int resource, std::uint64_t needed, std::string_view what, std::string_view remedy) {
  if (limit_on(resource) >= needed) return;
  throw Error(ENOMEM, "the limit on {} is {}, and sladed needs {}; raise {}", what,
              format_size(limit_on(resource)), format_size(needed), remedy);
}

// Several limits bear on it, some of them shared with other processes, so only trying tells.
void require_threads(unsigned count) {
  std::vector<std::jthread> threads;
  std::promise<void> all_started;
  const std::shared_future<void> release = all_started.get_future();
  try {
    while (threads.size() < count) threads.emplace_back([release] { release.wait(); });
  } catch (const std::system_error&) {
    throw Error(EAGAIN, "sladed needs {} threads, and could start only {}; raise TasksMax= or ulimit -u",
                count, threads.size());
  }
}

}  // namespace

void adapt_to_limits() {
  if (rlimit files{}; getrlimit(RLIMIT_NOFILE, &files) == 0) {
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
  }
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, stack_bytes);
  pthread_setattr_default_np(&attributes);
  pthread_attr_destroy(&attributes);
}

void require_limits(std::uint64_t memory_bytes, unsigned reactors) {
  const unsigned threads = 2 * reactors + other_threads;
  const std::uint64_t data_bytes = memory_bytes + (threads + most_control_sessions) * stack_bytes;
  require_bytes(RLIMIT_AS, data_bytes + unused_address_bytes, "address space",
                "LimitAS= or ulimit -v, or lower memory");
  require_bytes(RLIMIT_DATA, data_bytes, "data", "LimitDATA= or ulimit -d, or lower memory");
  require_bytes(RLIMIT_STACK, least_first_stack_bytes, "the stack", "LimitSTACK= or ulimit -s");
  require_bytes(RLIMIT_FSIZE, least_file_bytes, "the size of a file", "LimitFSIZE= or ulimit -f");
  require_threads(threads);
  if (limit_on(RLIMIT_CPU) != RLIM_INFINITY)
    log::warning("sladed will be killed after {} s of CPU time; lift LimitCPU= or ulimit -t",
                 limit_on(RLIMIT_CPU));
}

DescriptorBudget::DescriptorBudget(unsigned reactors, bool serves_metrics)
    : limit_(limit_on(RLIMIT_NOFILE)),
      fixed_(other_descriptors + 2 * std::uint64_t{reactors} +
             (serves_metrics ? MetricsEndpoint::most_descriptors : 0) + metadata_files() +
             metadata_files_beyond_limit + control_sessions() + nbd::Limits::extra_connections) {
  static_cast<void>(connections(1));
}

unsigned DescriptorBudget::metadata_files() const {
  return static_cast<unsigned>(
      std::clamp<std::uint64_t>(limit_ / 6, least_metadata_files, Metadata::most_open_files));
}

std::size_t DescriptorBudget::control_sessions() const {
  return std::clamp<std::uint64_t>(limit_ / 16, 4, most_control_sessions);
}

std::size_t DescriptorBudget::connections(std::size_t devices_and_listeners) const {
  const std::uint64_t taken = fixed_ + devices_and_listeners + room_for_added_devices;
  if (limit_ >= taken + least_connections) return limit_ - taken;
  throw Error(EMFILE,
              "the limit on open files is {}, which is too low for sladed; raise LimitNOFILE= or ulimit -n "
              "to {} or more",
              limit_, std::max<std::uint64_t>(1024, 2 * taken));
}

DescriptorBudget::Rest DescriptorBudget::rest(std::size_t devices_and_listeners,
                                              std::size_t connections) const {
  const std::size_t left = limit_ - fixed_ - devices_and_listeners - connections;
  const std::size_t for_devices = std::min(left, std::max(left / 8, ample_room_for_devices));
  return {for_devices, left - for_devices};
}

}  // namespace slade
