#include "core/pool/pool.h"

#include <absl/cleanup/cleanup.h>

#include <algorithm>
#include <numeric>

#include "core/base/log.h"
#include "core/pool/device_changes.h"
#include "core/pool/run_note.h"
#include "core/volume/replay.h"

namespace slade {
namespace {

// Stats must still answer when the devices do not.
constexpr std::chrono::seconds stats_patience{5};

// Metadata that was copied from a running pool is known to be stale once space has been freed for this long.
constexpr std::chrono::seconds time_between_stamps{10};
constexpr std::chrono::seconds tending_period{1};

std::vector<std::unique_ptr<Reactor>> start_reactors(unsigned count) {
  std::vector<std::unique_ptr<Reactor>> reactors;
  for (unsigned i = 0; i < count; ++i) reactors.push_back(std::make_unique<Reactor>());
  return reactors;
}

std::vector<std::unique_ptr<ReactorContext>> make_contexts(std::span<const std::unique_ptr<Reactor>> reactors,
                                                           Store& store, FingerprintCache& fingerprints,
                                                           ReadCaches& read_caches,
                                                           const PoolOptions& options) {
  std::vector<std::unique_ptr<ReactorContext>> contexts;
  for (const std::unique_ptr<Reactor>& reactor : reactors) {
    ReactorContext context{*reactor,
                           store,
                           fingerprints,
                           read_caches,
                           PageCache(store, store.memory.map_pages / reactors.size()),
                           make_hasher(options.hashes_with_openssl),
                           make_hasher(options.hashes_with_openssl),
                           std::make_unique<BlockingPool>(1),
                           options.least_helped_blocks};
    contexts.push_back(std::make_unique<ReactorContext>(std::move(context)));
  }
  return contexts;
}

Task<> do_nothing() {
  co_return;
}

}  // namespace

Pool::Pool(const PoolOptions& options)
    : reactors_(start_reactors(options.reactors)),
      store_(options.store, *reactors_.front()),
      inline_policy_(options.inline_deduplication.policy),
      fingerprints_(options.inline_deduplication, store_.memory.fingerprint_cache, store_.devices.medium(),
                    [this](std::function<void()> work) { store_.blocking.submit(std::move(work)); }),
      hook_restorer_(*store_.metadata, fingerprints_),
      read_caches_(store_, options.read_copy_percent),
      contexts_(make_contexts(reactors_, store_, fingerprints_, read_caches_, options)),
      committer_(store_, [this](BlockId id) { read_caches_.memory.forget(id); }),
      reaper_(store_, committer_),
      catalog_(store_, contexts_, committer_.totals().volumes) {
  store_.reclaim = [this] { return reclaim(); };
  if (!store_.overlay) stamp_devices();
}

void Pool::stamp_devices() {
  stamped_at_ = store_.clock->now();
  freed_when_stamped_ = store_.freed_blocks;
  try {
    renew_stamps(store_, *reactors_.front());
  } catch (const Error&) {
    // The journal has the cause, and the pool still serves reads.
  }
}

void Pool::tend() {
  if (store_.journal.failure()) return;
  if (store_.freed_blocks != freed_when_stamped_ && store_.clock->now() - stamped_at_ >= time_between_stamps)
    stamp_devices();
  store_.redo.tend();
}

Pool::~Pool() {
  stop_volumes();
}

void Pool::stop_volumes() {
  tending_.reset();
  catalog_.close();
  // Work that was posted earlier still refers to the pool.
  for (const std::unique_ptr<Reactor>& reactor : reactors_) reactor->run(do_nothing());
}

void Pool::close() {
  const RunNote note{0, unwarned_volumes()};
  stop_volumes();
  if (store_.overlay) return;
  store_.journal.commit_blocking();
  stamp_devices();
  // One more, with nothing in it, empties the commit log.
  store_.journal.begin();
  store_.journal.commit_blocking();
  note.write(store_.directory.path());
  store_.redo.finish();
}

std::vector<VolumeId> Pool::unwarned_volumes() const {
  std::vector<VolumeId> ids;
  for (const std::shared_ptr<Volume>& volume : catalog_.volumes_without_snapshots()) {
    if (volume->owes_failed_flush()) ids.push_back(volume->id());
  }
  return ids;
}

void Pool::replay_last_run(const std::filesystem::path& directory) {
  RunNote note = RunNote::read(store_.directory.path());
  const bool must_exist = note.logged_run != 0 && note.logged_run == store_.redo.run();
  std::unique_ptr<RedoRing> last;
  bool all_have_lost = false;
  try {
    last = store_.redo.open_last(directory, store_.directory.path());
    if (!last && must_exist) throw Error(ENOENT, "its redo log is not in {}", directory.string());
    store_.is_replaying = true;
    const absl::Cleanup replayed = [this] { store_.is_replaying = false; };
    if (last) replay_changes(*last, store_.record_at_start.redo_epoch, catalog_);
  } catch (const Error& error) {
    all_have_lost = last || must_exist;
    if (all_have_lost) log::error("any volume may have lost unflushed writes in the crash: {}", error.what());
  }
  for (const std::shared_ptr<Volume>& volume : catalog_.volumes_without_snapshots()) {
    if (all_have_lost || std::count(note.unwarned.begin(), note.unwarned.end(), volume->id()) > 0)
      volume->note_lost_writes();
  }
  // Starting this run's log deletes the last one, and with it the means to find out again.
  note.unwarned = unwarned_volumes();
  if (!note.unwarned.empty() && !store_.overlay) note.write(store_.directory.path());
}

void Pool::resume(const std::filesystem::path& directory) {
  replay_last_run(directory);
  if (store_.overlay) {
    store_.journal.commit_blocking();
    return store_.journal.freeze("sladed was started with --read-only");
  }
  try {
    store_.redo.start(directory, store_.memory.redo_log, store_.directory.path());
    RunNote{store_.redo.could_not_start() ? 0 : store_.redo.run(), unwarned_volumes()}.write(
        store_.directory.path());
  } catch (const Error&) {
    // A pool that cannot commit still serves reads, and keeps the last log for the next run.
    if (!store_.journal.failure()) throw;
  }
  tending_.emplace("tending", tending_period, [this] { tend(); });
}

Task<> Pool::seal_and_settle() {
  Reactor& home = Reactor::current();
  const std::vector<std::shared_ptr<Volume>> volumes = catalog_.volumes_without_snapshots();
  for (const std::unique_ptr<Reactor>& reactor : reactors_) {
    co_await reactor->enter();
    for (const std::shared_ptr<Volume>& volume : volumes) {
      if (&volume->reactor() == reactor.get()) volume->seal();
    }
  }
  co_await home.enter();
  co_await committer_.commit_and_settle();
}

Task<> Pool::reclaim() {
  if (store_.is_short_of_space()) read_caches_.read_copies.drop_all();
  co_await seal_and_settle();
  if (store_.space.free_blocks_for_guests() >= container_slots && !store_.headroom.find_shortage()) co_return;
  co_await read_caches_.fast_tier.release_space();
  if (last_resort_) co_await last_resort_();
}

void Pool::settle() {
  reactors_.front()->run(seal_and_settle());
}

void Pool::seal_idle_containers(std::chrono::milliseconds idle) {
  const Clock::Time now = store_.clock->now();
  for (const std::shared_ptr<Volume>& volume : catalog_.volumes_without_snapshots()) {
    const std::optional<Clock::Time> written = volume->unsealed_write();
    if (written && now - *written >= idle) volume->reactor().post([volume] { volume->seal(); });
  }
}

PoolStats Pool::stats(bool fresh) {
  PoolStats stats;
  try {
    const auto remote_delay = [this] { return store_.remote ? store_.remote->delay() : std::nullopt; };
    stats.delay = remote_delay();
    if (fresh && !stats.delay && !store_.journal.commit_blocking(stats_patience)) {
      stats.delay = remote_delay().value_or("the pool's storage has not finished a commit for seconds");
    }
  } catch (const Error&) {
    // The journal has the cause.
  }
  stats.failure = store_.journal.failure();
  stats.was_opened_read_only = store_.overlay != nullptr;
  for (const std::unique_ptr<ReactorContext>& context : contexts_) {
    for (std::size_t kind = 0; kind < stats.latencies.size(); ++kind)
      stats.latencies[kind].add(context->latencies[kind]);
  }
  const format::PoolRecord totals = committer_.pool_record();
  const std::vector<std::uint64_t>& used = totals.used_blocks;
  stats.usage = totals.usage;
  stats.used_bytes = std::accumulate(used.begin(), used.end(), std::uint64_t{0}) * block_bytes;
  stats.capacity_bytes = store_.devices.capacity_blocks() * block_bytes;
  stats.metadata_bytes = store_.metadata->disk_bytes();
  stats.space_warning = store_.headroom.find_shortage();
  if (stats.space_warning) {
    stats.is_out_of_space = true;
  } else if (const unsigned percent =
                 fullness_warning(stats.used_bytes / block_bytes, store_.devices.capacity_blocks())) {
    stats.space_warning = fmt::format("the pool is over {} % full", percent);
    stats.is_out_of_space = percent >= 95;
  }
  stats.moved_bytes = store_.moved_blocks * block_bytes;
  stats.read_cache = read_caches_.memory.stats();
  stats.fast_cache = read_caches_.fast_tier.stats();
  stats.read_copies = read_caches_.read_copies.stats();
  for (const DeviceSet::Member& member : store_.devices.members()) {
    const std::size_t place = stats.devices.size();
    stats.devices.push_back({member.device->path(), member.record, member.capacity_blocks * block_bytes,
                             place < used.size() ? used[place] * block_bytes : 0, member.device->read_bytes(),
                             member.device->written_bytes()});
  }
  for (const DeviceSet::Member& cache : store_.devices.caches()) {
    stats.devices.push_back({cache.device->path(), cache.record, cache.capacity_blocks * block_bytes, 0,
                             cache.device->read_bytes(), cache.device->written_bytes()});
  }
  stats.inline_policy = inline_policy_;
  stats.inline_cache_bytes = store_.memory.fingerprint_cache;
  stats.inline_cache_used_bytes = fingerprints_.memory_bytes();
  stats.dead_pages = totals.dead_pages;
  return stats;
}

void Pool::visit_volumes(const std::function<void(const PoolStats::VolumeStats&)>& visit) const {
  for (const VolumeId id : catalog_.ids()) {
    const std::optional<Catalog::Listing> listing = catalog_.look_up(id);
    if (!listing) continue;
    const Volume& volume = *listing->volume;
    visit({listing->record, committer_.usage_of(id), listing->clients, volume.inline_stats(),
           volume.read_errors(), volume.activity(), volume.has_lost_writes()});
  }
}

}  // namespace slade
