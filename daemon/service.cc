#include "daemon/service.h"

#include <sched.h>

#include "ceph/ceph_store.h"
#include "ceph/ownership.h"
#include "core/error.h"
#include "core/io/listener.h"
#include "core/pool.h"
#include "core/text.h"
#include "daemon/commands.h"
#include "daemon/control_protocol.h"
#include "daemon/control_server.h"
#include "daemon/memory_limit.h"
#include "daemon/metrics.h"
#include "daemon/nbd_listeners.h"
#include "daemon/volume_exports.h"
#include "nbd-frontend/server.h"
#include "post-process/worker.h"

namespace slade {
namespace {

// Reactors divide the map cache among them, so a small budget gets few.
constexpr std::uint64_t memory_per_reactor = 64 * mib;
constexpr std::uint64_t memory_per_connection = mib;

unsigned default_threads(std::uint64_t memory_bytes) {
  cpu_set_t allowed;
  const int cores = sched_getaffinity(0, sizeof allowed, &allowed) == 0 ? CPU_COUNT(&allowed) : 1;
  return static_cast<unsigned>(
      std::min(static_cast<std::uint64_t>(cores), memory_bytes / memory_per_reactor));
}

// librados has threads and tables of its own, and a copy of all that is in flight.
void keep_in_ceph(StoreOptions& store, const Settings& settings) {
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
  store.memory = MemoryBudget::divide(settings.memory_bytes - for_librados, settings.inline_cache_bytes,
                                      settings.read_cache_bytes);
  // A byte of the lists of a local cache saves far more trips than a byte of the cache in memory.
  if (!settings.devices.specs.empty() && !settings.read_cache_bytes)
    store.memory.fast_cache += store.memory.read_cache /= 2;
  store.connect = [&settings](PoolDirectory& directory) {
    return ceph::open_store(settings.ceph, directory, settings.takes_over);
  };
}

PoolOptions pool_options(const std::filesystem::path& directory, const Settings& settings) {
  PoolOptions options;
  options.store.directory = directory;
  options.store.memory =
      MemoryBudget::divide(settings.memory_bytes, settings.inline_cache_bytes, settings.read_cache_bytes);
  if (!settings.ceph.pool.empty()) keep_in_ceph(options.store, settings);
  options.dupe_percent = settings.dupe_percent;
  options.hashes_with_openssl = settings.hashes_with_openssl;
  options.store.devices = settings.devices;
  options.inline_deduplication = settings.inline_deduplication;
  options.reactors = settings.threads.value_or(default_threads(settings.memory_bytes));
  return options;
}

// Connections that exist keep what they were granted.
void reload_tenants(Tenants& tenants, const Orders& orders) {
  try {
    Settings settings = orders.read_settings();
    tenants.load(settings.tls, std::move(settings.access));
    log::info("reloaded the TLS files and the access rules; other settings are read only at start");
  } catch (const Error& error) {
    log::error("nothing was reloaded: {}", error.what());
  }
}

Task<> show_life() {
  co_return;
}

// The watchdog is for stuck reactors. A restart would not help with slow storage, so that is left to
// `status`.
void obey(Pool& pool, Tenants& tenants, const Orders& orders) {
  const std::optional<std::chrono::microseconds> period = supervisor::watchdog_period();
  for (Orders::Order order{}; order != Orders::Order::stop;
       order = orders.wait(period.value_or(std::chrono::hours(1)))) {
    if (order == Orders::Order::reload) reload_tenants(tenants, orders);
    if (!period) continue;
    for (const std::unique_ptr<Reactor>& reactor : pool.reactors()) reactor->run(show_life());
    supervisor::report_alive();
  }
}

// Everything that takes requests ends when this returns, in the reverse of the order below.
void take_requests(Pool& pool, const std::filesystem::path& directory, const Settings& settings,
                   Tenants& tenants, supervisor::Sockets sockets, const Orders& orders) {
  post::Worker worker(pool, settings.post);
  pool.resume(settings.redo_directory);
  std::optional<MetricsEndpoint> metrics;
  if (settings.metrics_listen)
    log::info("serving metrics on http://{}/metrics",
              metrics.emplace(*settings.metrics_listen, pool, worker).address());
  VolumeExports exports(pool, tenants);
  nbd::Server nbd_server(
      exports, {pool.store().buffers, pool.store().spare_buffers}, *pool.reactors().front(),
      {settings.nbd_max_connections.value_or(settings.memory_bytes / memory_per_connection),
       std::chrono::seconds(settings.nbd_handshake_seconds)});
  const NbdListeners listeners(settings, directory, std::move(sockets.nbd), [&](FileDescriptor socket) {
    nbd_server.serve(std::move(socket), tenants.credentials());
  });
  // Last, so that whoever finds the control socket answering can rely on the others.
  const control::Context context{pool, worker, listeners.local_path()};
  const control::Server control_server(control::socket_path(directory), std::move(sockets.control),
                                       [&](std::string_view request, const control::Caller& caller) {
                                         return control::respond(context, request, caller);
                                       });
  log::info("serving NBD on {}", listeners.description());
  supervisor::report_ready();
  obey(pool, tenants, orders);
  supervisor::report_stopping();
  log::info("stopping");
  worker.interrupt();
  pool.catalog().interrupt();
}

}  // namespace

void check_settings(const Settings& settings) {
  require_memory(settings.memory_bytes);
  const PoolOptions options = pool_options({}, settings);
  make_cache_policy(settings.inline_deduplication.policy, options.store.memory.fingerprint_cache);
  if (settings.nbd_listen) require_protection(name_of(Listener::TcpAddress{*settings.nbd_listen}), settings);
  if (settings.metrics_listen && !settings.metrics_allow_plaintext &&
      name_of(Listener::TcpAddress{*settings.metrics_listen}).reach == SocketName::Reach::network) {
    throw Error(
        EINVAL,
        "will not serve metrics on {}, which is not a loopback address, without metrics.allow_plaintext",
        *settings.metrics_listen);
  }
}

void serve_pool(const std::filesystem::path& directory, Settings settings, supervisor::Sockets sockets,
                const Orders& orders) {
  if (settings.ceph.pool.empty())
    settings.ceph = ceph::recorded_location(directory).value_or(ceph::Location());
  if (settings.takes_over && settings.ceph.pool.empty())
    throw Error(EINVAL, "--take-over is for a pool in Ceph; set ceph.conf and ceph.pool");
  check_settings(settings);
  Tenants tenants;
  tenants.load(settings.tls, settings.access);
  Pool pool(pool_options(directory, settings));
  const Store& store = pool.store();
  log::info(
      "opened pool {}: {} volumes, {} devices holding up to {}; {} of memory, {} reactors; SHA-256 by {}",
      store.directory.path().string(), pool.catalog().volumes_without_snapshots().size(),
      store.devices.members().size(), format_size(store.devices.capacity_blocks() * block_bytes),
      format_size(settings.memory_bytes), pool.reactors().size(),
      make_hasher(settings.hashes_with_openssl)->name());
  take_requests(pool, directory, settings, tenants, std::move(sockets), orders);
  pool.close();
  log::info("everything is committed");
}

}  // namespace slade
