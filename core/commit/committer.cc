#include "core/commit/committer.h"

#include <pthread.h>

#include <future>
#include <numeric>
#include <set>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/commit/page_commit.h"
#include "core/device/extents.h"

namespace slade {
namespace {

using format::Table;

constexpr std::chrono::seconds commit_interval{3};

void write_index(const Changes& changes, Metadata::Batch& batch) {
  for (const Changes::IndexEntry& entry : changes.index_entries) {
    entry.id.is_hole() ? batch.erase(entry.key) : batch.put(entry.key, format::encode(entry.id));
  }
  for (const ContainerId id : changes.unindexed) {
    batch.erase(format::key(Table::retired, id));
    batch.erase(format::key(Table::fingerprints, id));
  }
}

}  // namespace

unsigned fullness_warning(std::uint64_t used, std::uint64_t capacity) {
  for (const unsigned percent : {95, 80}) {
    if (100 * used >= percent * capacity) return percent;
  }
  return 0;
}

Committer::Committer(Store& store, std::function<void(BlockId)> forget)
    : store_(store), forget_(std::move(forget)), totals_{store.record_at_start, {}} {
  store_.metadata->scan(Table::volume_state, 0, [this](std::uint64_t id, std::string_view value) {
    const Lock lock(totals_mutex_);
    totals_.volumes[static_cast<VolumeId>(id)] = format::decode_volume_state(value);
    return true;
  });
  thread_ = std::thread([this] { run(); });
}

Committer::~Committer() {
  store_.journal.stop();
  thread_.join();
}

Committer::Totals Committer::totals() const {
  const Lock lock(totals_mutex_);
  return totals_;
}

format::PoolRecord Committer::pool_record() const {
  const Lock lock(totals_mutex_);
  return totals_.pool;
}

format::Usage Committer::usage_of(VolumeId id) const {
  const Lock lock(totals_mutex_);
  const auto found = totals_.volumes.find(id);
  return found == totals_.volumes.end() ? format::Usage() : found->second.usage;
}

format::Usage Committer::usage() const {
  const Lock lock(totals_mutex_);
  return totals_.pool.usage;
}

std::uint64_t Committer::dead_pages() const {
  const Lock lock(totals_mutex_);
  return totals_.pool.dead_pages;
}

Task<> Committer::commit_and_settle() {
  do {
    co_await store_.journal.force_commit();
  } while (was_cut_short_);
}

void Committer::run() {
  pthread_setname_np(pthread_self(), "committer");
  try {
    while (store_.journal.wait_for_work(commit_interval) && !store_.journal.failure()) {
      store_.headroom.tend();
      store_.metadata->limit_compactions(store_.headroom.room_for_compactions());
      commit(store_.journal.cut());
      watch_fullness();
      store_.journal.finish_commit();
      if (was_cut_short_) store_.journal.request_commit();
    }
  } catch (const std::exception& error) {
    store_.journal.fail(error.what());
  }
}

void Committer::commit(const Changes& changes) {
  ContainerCommit& containers = current_.emplace(store_);
  containers.apply(changes);
  if (has_unsettled_) containers.revisit_unsettled();
  containers.settle();

  Metadata::Batch batch(*store_.metadata);
  containers.write_read_copies(changes, batch);
  containers.write(batch);
  const std::int64_t more_dead_pages = write_pages(changes, *store_.metadata, batch);
  write_index(changes, batch);
  Totals changed = write_totals(changes, containers, more_dead_pages, batch);

  make_durable(changes, containers, batch);
  containers.finish();
  for (const BlockId id : containers.dead()) forget_(id);
  quarantine_.insert(quarantine_.end(), containers.freed().begin(), containers.freed().end());
  release_quarantine();
  publish(changes, std::move(changed));
  has_unsettled_ = containers.left_unsettled();
  was_cut_short_ = containers.was_cut_short();
  current_.reset();
}

void Committer::make_durable(const Changes& changes, const ContainerCommit& containers,
                             Metadata::Batch& batch) {
  for (const auto& [id, count] : changes.appended) unsynced_containers_.insert(id);
  for (const Extent& extent : containers.allocated()) unsynced_devices_.insert(extent.device);
  // A recovery writes logged blocks again, so no space may be freed while the log has any. It also needs the
  // devices to be known beforehand. An idle commit is never small, and so empties the log.
  const bool is_small = !batch.empty() && changes.few_blocks.size() == count_blocks(containers.allocated());
  small_commits_in_a_row_ = is_small ? small_commits_in_a_row_ + 1 : 0;
  store_.logs_small_commits = !store_.remote && small_commits_in_a_row_ > store_.small_commits.streak;
  if (store_.logs_small_commits && containers.freed().empty() && changes.devices.empty() &&
      !store_.headroom.find_shortage() && store_.metadata->write_small(batch, changes.few_blocks)) {
    return;
  }
  // Data first: committed metadata never points at data that is not durable.
  sync_devices();
  if (!batch.empty() || store_.metadata->has_small_commits()) store_.metadata->write(batch);
}

void Committer::sync_devices() {
  // One that has left memory was sealed, and so has been written.
  for (const ContainerId id : std::exchange(unsynced_containers_, {})) {
    if (const ContainerPtr container = store_.containers.find(id)) container->wait_for_writes();
  }
  const std::set<DeviceId> places = std::exchange(unsynced_devices_, {});
  // Side by side, so that an array takes as long as its slowest disk. The first needs no thread.
  std::vector<std::future<void>> syncs;
  for (const DeviceId place : places) {
    // With both, it does without a thread if none can be had.
    const std::launch policy = std::launch::deferred | (syncs.empty() ? std::launch() : std::launch::async);
    syncs.push_back(std::async(policy, [this, place] { store_.devices.at(place).sync(); }));
  }
  for (std::future<void>& sync : syncs) sync.get();
}

// Returns the pool's new record, and the new state of the volumes that changed.
Committer::Totals Committer::write_totals(const Changes& changes, const ContainerCommit& containers,
                                          std::int64_t more_dead_pages, Metadata::Batch& batch) const {
  const Lock lock(totals_mutex_);
  Totals next{totals_.pool, {}};
  for (const auto& [id, change] : changes.volumes) {
    if (!change.is_snapshot) next.pool.usage += change.usage;
    const auto known = totals_.volumes.find(id);
    format::VolumeState& state = next.volumes[id];
    if (known != totals_.volumes.end()) state = known->second;
    state.usage += change.usage;
    state.root = change.root.value_or(state.root);
    if (change.erased && !change.is_snapshot) next.pool.usage.logical -= state.usage.logical;
    if (change.record) batch.put_twice(Table::volume, raw(id), format::encode(*change.record));
    if (change.record || change.root) {
      batch.put(format::spare_key(Table::volume_state, raw(id)), format::encode(state.spare()));
    }
  }
  for (const auto& [id, usage] : containers.usage()) {
    next.pool.usage += usage;
    // A volume's containers can outlive it.
    if (const auto known = totals_.volumes.find(id); known != totals_.volumes.end())
      next.volumes.insert(*known);
    if (const auto state = next.volumes.find(id); state != next.volumes.end()) state->second.usage += usage;
  }
  for (const auto& [id, state] : next.volumes)
    batch.put(format::key(Table::volume_state, id), format::encode(state));
  for (const auto& [id, change] : changes.volumes) {
    if (!change.erased) continue;
    for (const Table table : {Table::volume, Table::volume_state}) {
      batch.erase(format::key(table, id));
      batch.erase(format::spare_key(table, raw(id)));
    }
  }

  for (const auto& [place, record] : changes.devices) {
    batch.put_twice(Table::device, raw(place), format::encode(record));
    if (raw(place) == next.pool.used_blocks.size()) next.pool.used_blocks.push_back(0);
  }
  for (const Extent& extent : containers.allocated())
    next.pool.used_blocks[raw(extent.device)] += extent.blocks;
  for (const Container::Freed& freed : containers.freed()) {
    for (const Extent& extent : freed.extents) next.pool.used_blocks[raw(extent.device)] -= extent.blocks;
  }
  next.pool.dead_pages += static_cast<std::uint64_t>(more_dead_pages);
  next.pool.last_container = store_.container_ids.last();
  next.pool.last_page = store_.page_ids.last();
  next.pool.last_volume = store_.volume_ids.last();
  // During a replay the last run's log still counts, from where it did.
  if (store_.redo.has_started() && (!batch.empty() || next.pool.redo_run != store_.redo.run())) {
    next.pool.redo_run = store_.redo.run();
    next.pool.redo_epoch = Epoch{raw(store_.journal.committed()) + 1};
  }
  if (next.pool != totals_.pool)
    batch.put(format::key(Table::pool, std::uint64_t{0}), format::encode(next.pool));
  if (next.pool.id_ceilings() != totals_.pool.id_ceilings()) {
    batch.put(format::spare_key(Table::pool, 0), format::encode(next.pool.id_ceilings()));
  }
  return next;
}

void Committer::publish(const Changes& changes, Totals changed) {
  const Lock lock(totals_mutex_);
  totals_.pool = std::move(changed.pool);
  for (const auto& [id, state] : changed.volumes) totals_.volumes[id] = state;
  for (const auto& [id, change] : changes.volumes) {
    if (change.erased) totals_.volumes.erase(id);
  }
}

void Committer::watch_fullness() {
  const std::vector<std::uint64_t> by_device = pool_record().used_blocks;
  const std::uint64_t used = std::accumulate(by_device.begin(), by_device.end(), std::uint64_t{0});
  const std::uint64_t capacity = store_.devices.capacity_blocks();
  if (const unsigned percent = fullness_warning(used, capacity); percent > warned_at_percent_) {
    log::warning("the pool is over {} % full: {} of {}", percent, format_size(used * block_bytes),
                 format_size(capacity * block_bytes));
    warned_at_percent_ = percent;
  }
  // A warning is repeated only after use has fallen well below its level.
  warned_at_percent_ = std::min(warned_at_percent_, fullness_warning(used + capacity / 20, capacity));
}

void Committer::release_quarantine() {
  const std::size_t counted = std::exchange(counted_in_quarantine_, 0);
  std::erase_if(quarantine_, [this](const Container::Freed& freed) {
    if (!freed.readers.expired()) return false;
    for (const Extent& extent : freed.extents) {
      store_.space.give_back(extent);
      store_.freed_blocks += extent.blocks;
    }
    return true;
  });
  counted_in_quarantine_ = quarantine_.size();
  store_.space_on_its_way += counted_in_quarantine_ - counted;
}

}  // namespace slade
