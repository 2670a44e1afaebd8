#include "daemon/start_checks.h"

#include <fcntl.h>
#include <sched.h>
#include <sys/file.h>
#include <sys/stat.h>

#include "ceph/ceph_store.h"
#include "ceph/ownership.h"
#include "core/base/text.h"
#include "core/dedup/cache_policy.h"
#include "core/io/files.h"
#include "daemon/control_protocol.h"
#include "daemon/memory_limit.h"
#include "daemon/nbd_listeners.h"
#include "daemon/process_limits.h"

namespace slade {
namespace {

namespace fs = std::filesystem;

// Reactors divide the map cache among them, so a small budget gets few.
constexpr std::uint64_t memory_per_reactor = 64 * mib;

unsigned count_cores() {
  cpu_set_t allowed;
  return sched_getaffinity(0, sizeof allowed, &allowed) == 0 ? static_cast<unsigned>(CPU_COUNT(&allowed)) : 1;
}

unsigned default_threads(std::uint64_t memory_bytes) {
  return static_cast<unsigned>(std::min<std::uint64_t>(count_cores(), memory_bytes / memory_per_reactor));
}

// Most of a host's cores belong to its guests, and one committer serves all workers.
unsigned default_workers(const MemoryBudget& memory) {
  const unsigned cores = count_cores();
  const std::uint64_t fitting = 1 + memory.further_workers / MemoryBudget::worker_bytes;
  return static_cast<unsigned>(std::min<std::uint64_t>({cores, std::clamp(cores / 4, 2U, 8U), fitting}));
}

// Workers beyond those that it has room for take their memory from the caches.
MemoryBudget divide_memory(const Settings& settings, std::uint64_t bytes) {
  const auto divide = [&](std::uint64_t total) {
    return MemoryBudget::divide(total, settings.inline_cache_bytes, settings.read_cache_bytes);
  };
  const MemoryBudget budget = divide(bytes);
  const std::uint64_t needed = (settings.post.workers.value_or(1) - 1) * MemoryBudget::worker_bytes;
  if (needed <= budget.further_workers) return budget;
  if (bytes < MemoryBudget::least_total + needed) {
    throw Error(EINVAL, "post.workers is {}, which needs memory of {} or more; lower it or raise memory",
                *settings.post.workers,
                format_size(settings.memory_bytes - bytes + MemoryBudget::least_total + needed));
  }
  return divide(bytes - needed);
}

// librados has threads and tables of its own, and a copy of all that is in flight.
void keep_in_ceph(StorageOptions& storage, const Settings& settings) {
  constexpr std::uint64_t least_memory = 256 * mib;
  const std::uint64_t for_librados = 64 * mib + std::min(settings.memory_bytes / 8, gib);
  if (settings.memory_bytes < least_memory)
    throw Error(EINVAL, "memory is {}, and a pool in Ceph needs at least {}",
                format_size(settings.memory_bytes), format_size(least_memory));
  for (const DeviceSpec& spec : settings.devices.specs) {
    if (spec.tier != format::Tier::fast)
      throw Error(EINVAL, "device {} can only be a cache for a pool in Ceph; give it tier = \"fast\"",
                  spec.path.string());
  }
  storage.memory = divide_memory(settings, settings.memory_bytes - for_librados);
  // A byte of the lists of a local cache saves far more trips than a byte of the cache in memory.
  if (!settings.devices.specs.empty() && !settings.read_cache_bytes)
    storage.memory.fast_cache += storage.memory.read_cache /= 2;
  storage.connect = [&settings](PoolDirectory& directory) {
    return settings.is_read_only ? ceph::open_store_read_only(settings.ceph, directory.path())
                                 : ceph::open_store(settings.ceph, directory, settings.takes_over);
  };
}

unsigned reactors_for(const Settings& settings) {
  return settings.threads.value_or(default_threads(settings.memory_bytes));
}

void check_addresses(const Settings& settings, const fs::path& directory) {
  if (settings.nbd_listen) require_protection(name_of(Listener::TcpAddress{*settings.nbd_listen}), settings);
  if (settings.metrics_listen && !settings.metrics_allow_plaintext &&
      name_of(Listener::TcpAddress{*settings.metrics_listen}).reach == SocketName::Reach::network) {
    throw Error(
        EINVAL,
        "will not serve metrics on {}, which is not a loopback address, without metrics.allow_plaintext",
        *settings.metrics_listen);
  }
  if (settings.nbd_listen && settings.nbd_listen == settings.metrics_listen &&
      !settings.nbd_listen->ends_with(":0"))
    throw Error(EINVAL, "nbd.listen and metrics.listen are both {}", *settings.nbd_listen);
  if (settings.nbd_socket == fs::absolute(control::socket_path(directory)).lexically_normal())
    throw Error(EINVAL, "nbd.socket is the path of the control socket");
}

bool is_locked(const fs::path& directory) {
  const FileDescriptor opened(open(directory.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  return opened && flock(opened.get(), LOCK_SH | LOCK_NB) != 0;
}

// Devices are open to their owner alone.
bool may_look_into(const fs::path& directory) {
  struct stat status {};
  if (stat(directory.c_str(), &status) != 0) return errno != EACCES;
  return geteuid() == 0 || geteuid() == status.st_uid;
}

void rehearse_listening(const Settings& settings, const fs::path& directory, bool may_be_taken) {
  // systemd may hold NBD's address on the daemon's behalf.
  if (settings.nbd_listen)
    require_usable(Listener::TcpAddress{*settings.nbd_listen},
                   may_be_taken || fs::exists(control::socket_path(directory)));
  if (settings.metrics_listen) require_usable(Listener::TcpAddress{*settings.metrics_listen}, may_be_taken);
  if (!settings.is_read_only) require_usable(Listener::UnixAddress{control::socket_path(directory)});
  if (!settings.nbd_socket) return;
  require_usable(Listener::UnixAddress{*settings.nbd_socket});
  const fs::path parent = settings.nbd_socket->parent_path();
  if (!fs::is_directory(parent) &&
      fs::weakly_canonical(parent) != fs::weakly_canonical(fs::absolute(directory)))
    throw Error::system(ENOENT, "cannot listen on {}", settings.nbd_socket->string());
}

void rehearse_ceph(const Settings& settings, const fs::path& directory) {
  read_file(settings.ceph.conf);
  if (PoolDirectory::holds_pool(directory) && !ceph::recorded_location(directory))
    throw Error(EINVAL, "{} holds a pool on local devices, and the settings name one in Ceph",
                directory.string());
}

}  // namespace

unsigned count_all_reactors(const Settings& settings) {
  return reactors_for(settings) + settings.post.workers.value_or(1) - 1;
}

void complete_settings(Settings& settings, const fs::path& directory) {
  if (settings.ceph.pool.empty())
    settings.ceph = ceph::recorded_location(directory).value_or(ceph::Location());
  if (settings.takes_over && settings.ceph.pool.empty())
    throw Error(EINVAL, "--take-over is for a pool in Ceph; set ceph.conf and ceph.pool");
  require_memory(settings.memory_bytes);
  const MemoryBudget memory = pool_options(directory, settings).storage.memory;
  make_cache_policy(settings.inline_deduplication.policy, memory.fingerprint_cache);
  if (!settings.post.workers) settings.post.workers = default_workers(memory);
  require_limits(settings.memory_bytes, count_all_reactors(settings));
  check_addresses(settings, directory);
}

PoolOptions pool_options(const fs::path& directory, const Settings& settings) {
  PoolOptions options;
  options.storage.directory = directory;
  options.storage.memory = divide_memory(settings, settings.memory_bytes);
  if (!settings.ceph.pool.empty()) keep_in_ceph(options.storage, settings);
  options.read_copy_percent = settings.read_copy_percent;
  options.hashes_with_openssl = settings.hashes_with_openssl;
  options.storage.devices = settings.devices;
  options.inline_deduplication = settings.inline_deduplication;
  options.reactors = reactors_for(settings);
  options.storage.metadata_files =
      DescriptorBudget(count_all_reactors(settings), settings.metrics_listen.has_value()).metadata_files();
  if (settings.is_read_only) options.storage.keep_changes_in_memory();
  return options;
}

bool rehearse_start(Settings settings, const fs::path& directory) {
  const bool may_look = may_look_into(directory);
  complete_settings(settings, may_look ? directory : fs::path("/dev/null"));
  Tenants().load(settings.tls, settings.access, Tenants::IfLockedOut::refuse);
  if (!may_look) return false;
  const bool is_running = is_locked(directory);
  rehearse_listening(settings, directory, is_running);
  settings.ceph.pool.empty() ? rehearse_opening(pool_options(directory, settings).storage, is_running)
                             : rehearse_ceph(settings, directory);
  return true;
}

}  // namespace slade
