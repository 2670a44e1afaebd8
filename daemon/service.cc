#include "daemon/service.h"

#include <sched.h>

#include "core/io/listener.h"
#include "core/pool.h"
#include "core/text.h"
#include "daemon/commands.h"
#include "daemon/control_protocol.h"
#include "daemon/control_server.h"
#include "daemon/memory_limit.h"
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

PoolOptions pool_options(const std::filesystem::path& directory, const Settings& settings) {
  PoolOptions options;
  options.store.directory = directory;
  options.store.memory =
      MemoryBudget::divide(settings.memory_bytes, settings.inline_cache_bytes, settings.read_cache_bytes);
  options.dupe_percent = settings.dupe_percent;
  options.store.devices = settings.devices;
  options.inline_deduplication = settings.inline_deduplication;
  options.reactors = settings.threads.value_or(default_threads(settings.memory_bytes));
  return options;
}

// Everything that takes requests ends when this returns, in the reverse of the order below.
void take_requests(Pool& pool, const std::filesystem::path& directory, const Settings& settings,
                   const std::function<void()>& wait_for_stop) {
  post::Worker worker(pool, settings.post);
  VolumeExports exports(pool);
  nbd::Server nbd_server(
      exports, pool.store().buffers, *pool.reactors().front(),
      {settings.nbd_max_connections.value_or(settings.memory_bytes / memory_per_connection),
       std::chrono::seconds(settings.nbd_handshake_seconds)});
  const auto serve_nbd = [&](FileDescriptor socket) { nbd_server.serve(std::move(socket)); };

  std::optional<Listener> tcp;
  if (settings.nbd_listen) tcp.emplace(Listener::TcpAddress{*settings.nbd_listen}, serve_nbd);
  const Listener local(Listener::UnixAddress{settings.nbd_socket.value_or(directory / "nbd.sock")},
                       serve_nbd);
  // Last, so that whoever finds the control socket answering can rely on the others.
  const control::Context context{pool, worker, std::filesystem::absolute(local.address())};
  const control::Server control_server(control::socket_path(directory),
                                       [&](std::string_view request, const control::SendLine& interim) {
                                         return control::respond(context, request, interim);
                                       });

  log::info("serving NBD on {}{}", local.address(), tcp ? " and " + tcp->address() : "");
  wait_for_stop();
  log::info("stopping");
  worker.interrupt();
  pool.catalog().interrupt();
}

}  // namespace

void serve_pool(const std::filesystem::path& directory, const Settings& settings,
                const std::function<void()>& wait_for_stop) {
  require_memory(settings.memory_bytes);
  Pool pool(pool_options(directory, settings));
  const Store& store = pool.store();
  log::info(
      "opened pool {}: {} volumes, {} devices holding up to {}; {} of memory, {} reactors; SHA-256 by {}",
      store.directory.path().string(), pool.catalog().volumes_without_snapshots().size(),
      store.devices.members().size(), format_size(store.devices.capacity_blocks() * block_bytes),
      format_size(settings.memory_bytes), pool.reactors().size(), make_hasher()->name());
  take_requests(pool, directory, settings, wait_for_stop);
  pool.close();
  log::info("everything is committed");
}

}  // namespace slade
