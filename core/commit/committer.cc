#include "core/commit/committer.h"

#include <absl/cleanup/cleanup.h>
#include <pthread.h>

#include <set>

#include "core/base/extents.h"
#include "core/base/log.h"
#include "core/base/text.h"
#include "core/commit/page_commit.h"

namespace slade {
namespace {

using format::Table;

constexpr std::chrono::seconds commit_interval{3};
constexpr std::chrono::seconds tend_room_at_least_every{1};
constexpr std::chrono::minutes time_between_warnings{10};

void write_index(const Changes& changes, Metadata::Batch& batch) {
  for (const Changes::IndexEntry& entry : changes.index_entries) {
    entry.id.is_hole() ? batch.erase(entry.key) : batch.put(entry.key, format::encode(entry.id));
  }
  for (const ContainerId id : changes.unindexed) {
    batch.erase(format::key(Table::retired, id));
    batch.erase(format::key(Table::fingerprints, id));
    batch.erase(format::key(Table::anchors, id));
  }
}

void write_scattered(const Changes& changes, Metadata::Batch& batch) {
  for (const auto& [leaf, is_queued] : changes.scattered) {
    const std::string key = format::key(Table::scattered, format::leaf_number(leaf));
    is_queued ? batch.put(key, "") : batch.erase(key);
  }
}

}  // namespace

unsigned fullness_warning(std::uint64_t used, std::uint64_t capacity) {
  for (const unsigned percent : {95, 80}) {
    if (100 * used >= percent * capacity) return percent;
  }
  return 0;
}

Committer::Committer(Parts parts, Callbacks callbacks)
    : parts_(parts), callbacks_(std::move(callbacks)), thread_([this] { run(); }) {}

Committer::~Committer() {
  parts_.journal.stop();
  thread_.join();
}

Task<> Committer::commit_and_settle() {
  do {
    co_await parts_.journal.force_commit();
  } while (is_recovering_);
}

void Committer::run() {
  pthread_setname_np(pthread_self(), "committer");
  try {
    while (parts_.journal.wait_for_work(commit_interval) && !parts_.failure.has_failed()) {
      tend_room();
      complete(current_ ? *current_ : current_.emplace(parts_.journal.cut(), parts_));
      current_.reset();
      watch_fullness();
      reads_ = Metadata::reads_by_this_thread();
      parts_.journal.finish_commit();
      if (is_recovering_) parts_.journal.request_commit();
    }
  } catch (const std::exception& error) {
    parts_.failure.fail(error.what());
  }
}

// A reactor makes a commit durable only while there is room, and its guest's next flush waits for this
// thread.
void Committer::tend_room() {
  const Clock::Time now = parts_.clock.now();
  if (current_ && current_->is_durable && now - room_tended_at_ < tend_room_at_least_every) return;
  room_tended_at_ = now;
  parts_.headroom.tend(parts_.metadata.bytes_if_large());
  parts_.metadata.limit_compactions(parts_.headroom.room_for_compactions());
}

Task<> Committer::flush() {
  if (std::optional<Changes> changes =
          parts_.sink.keeps_blocks() ? parts_.journal.cut_if_slight() : std::nullopt) {
    Task<bool> begun = begin_on_reactor(std::move(*changes));
    const bool is_durable = co_await begun;
    if (is_durable && !parts_.failure.has_failed()) co_return;
  }
  co_await parts_.journal.make_durable();
}

// It leaves off before any step that may take long: revisiting containers, or freeing space.
Task<bool> Committer::begin_on_reactor(Changes changes) {
  bool is_durable = false;
  try {
    Work& work = current_.emplace(std::move(changes), parts_);
    if (!is_recovering_ && unsettled_.empty()) apply(work);
    if (work.is_applied && work.containers.freed().empty()) {
      fill_batch(work);
      const CommitSink::Commit commit = describe(work);
      work.is_durable = co_await parts_.sink.submit(commit);
      is_durable = work.is_durable;
    }
  } catch (const std::exception& error) {
    parts_.failure.fail(error.what());
  }
  parts_.journal.hand_over();
  co_return is_durable;
}

void Committer::apply(Work& work) const {
  if (!work.changes.sealed.empty()) callbacks_.hurry_writes();
  work.containers.apply(work.changes);
  is_recovering_ ? work.containers.recover_unsettled() : work.containers.revisit(unsettled_);
  work.containers.settle();
  work.is_applied = true;
}

void Committer::fill_batch(Work& work) const {
  work.containers.write_read_copies(work.changes, work.batch);
  work.containers.write(work.batch);
  const PageOutcome pages = write_pages(work.changes, parts_.page_ids, work.batch);
  write_index(work.changes, work.batch);
  write_scattered(work.changes, work.batch);
  work.totals = parts_.totals.write(work.changes, work.containers, pages, work.batch);
}

void Committer::complete(Work& work) {
  if (!work.is_applied) apply(work);
  if (!work.totals) fill_batch(work);
  make_durable(work);
  ContainerCommit& containers = work.containers;
  containers.finish(parts_.clock.now());
  for (const BlockId id : containers.dead()) callbacks_.forget(id);
  parts_.space.free_when_unread(containers.freed());
  parts_.totals.publish(work.changes, std::move(work.totals).value());
  unsettled_ = containers.left_unsettled();
  is_recovering_ = containers.was_cut_short();
}

CommitSink::Commit Committer::describe(Work& work) {
  const Changes& changes = work.changes;
  const bool is_small =
      !work.batch.empty() && changes.few_blocks.size() == count_blocks(work.containers.allocated());
  return {work.batch,
          is_small ? &changes.few_blocks : nullptr,
          !work.containers.freed().empty(),
          !changes.devices.empty(),
          work.is_durable,
          changes.has_many_blocks || work.batch.empty()};
}

void Committer::make_durable(Work& work) {
  for (const auto& [id, count] : work.changes.appended) unsynced_containers_.insert(id);
  for (const Extent& extent : work.containers.allocated()) unsynced_devices_.insert(extent.device);
  work.is_durable = work.is_durable || parts_.sink.log(describe(work));
  if (work.is_durable) parts_.journal.note_durable();
  const absl::Cleanup synced = [this] { parts_.space.note_syncing(false); };
  parts_.sink.commit(describe(work), [this] { sync_data(); });
}

void Committer::sync_data() {
  callbacks_.hurry_writes();
  // One that has left memory was sealed, and so has been written.
  for (const ContainerId id : std::exchange(unsynced_containers_, {})) {
    if (const ContainerPtr container = parts_.for_containers.containers.find(id))
      ContainerEditor(*container).wait_for_writes();
  }
  parts_.space.note_syncing(parts_.sink.syncs_disks());
  parts_.space.sync(std::exchange(unsynced_devices_, {}));
}

void Committer::watch_fullness() {
  const std::uint64_t used = parts_.totals.used_blocks();
  const std::uint64_t capacity = parts_.space.devices().capacity_blocks();
  if (const unsigned percent = fullness_warning(used, capacity); percent > warned_at_percent_) {
    log::warning("the pool is over {} % full: {} of {}", percent, format_size(used * block_bytes),
                 format_size(capacity * block_bytes));
    warned_at_percent_ = percent;
    warned_at_ = parts_.clock.now();
  }
  // A warning is repeated only after use has fallen well below its level, and not each time that reclaim lets
  // it.
  if (parts_.clock.now() - warned_at_ < time_between_warnings) return;
  warned_at_percent_ = std::min(warned_at_percent_, fullness_warning(used + capacity / 20, capacity));
}

}  // namespace slade
