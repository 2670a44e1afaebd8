#pragma once

#include <atomic>
#include <functional>

#include "core/base/clock.h"
#include "core/base/memory_budget.h"
#include "core/base/mutex.h"
#include "core/commit/remote_store.h"
#include "core/container/container_table.h"
#include "core/container/damage_list.h"
#include "core/device/device_set.h"
#include "core/device/headroom.h"
#include "core/device/pool_directory.h"
#include "core/device/space_allocator.h"
#include "core/io/blocking_pool.h"
#include "core/io/buffer_pool.h"
#include "core/journal/journal.h"
#include "core/journal/redo_log.h"
#include "core/metadata/metadata.h"

namespace slade {

// After this many small commits in a row, the next ones go through a commit log of this size.
struct SmallCommitOptions {
  unsigned streak = 8;
  std::uint64_t log_bytes = 2 * mib;
};

struct StoreOptions {
  std::filesystem::path directory;
  MemoryBudget memory;
  DeviceOptions devices;
  rocksdb::Env* metadata_environment = nullptr;
  std::shared_ptr<const Clock> clock = std::make_shared<Clock>();
  SmallCommitOptions small_commits{};
  // Set for a pool that is kept elsewhere. It is given the directory once that is locked.
  std::function<std::shared_ptr<RemoteStore>(PoolDirectory&)> connect{};
  unsigned metadata_files = Metadata::most_open_files;
  // Set by keep_changes_in_memory().
  std::shared_ptr<rocksdb::Env> overlay{};

  // The pool is then recovered as usual, and nothing is written to it.
  void keep_changes_in_memory();
};

// Throws what opening or creating a local pool would throw for its directory and devices. It writes and locks
// nothing, so the pool may be running.
void rehearse_opening(StoreOptions options, bool is_running);

template <class Id>
class IdSource {
 public:
  explicit IdSource(std::uint64_t last) : last_(last) {}
  Id next() { return static_cast<Id>(++last_); }
  [[nodiscard]] std::uint64_t last() const { return last_; }

 private:
  std::atomic<std::uint64_t> last_;
};

// The parts of an open pool that all volumes and threads share. Each is thread-safe.
struct Store {
  // Opens the pool, or creates it. `reactor` does the I/O on labels.
  Store(const StoreOptions& options, Reactor& reactor);
  ~Store();

  // Has the allocator look for free space, without waiting.
  void refill_soon();
  // Whether it is time to give up what is disposable, and to hurry with what frees space.
  bool is_short_of_space();

  const std::shared_ptr<rocksdb::Env> overlay;  // null unless the pool was opened read-only
  PoolDirectory directory;
  const std::shared_ptr<RemoteStore> remote;  // null for a local pool
  Headroom headroom;
  DeviceSet devices;
  std::unique_ptr<Metadata> metadata;
  const format::PoolRecord record_at_start;

  const MemoryBudget memory;
  const SmallCommitOptions small_commits;
  const std::shared_ptr<const Clock> clock;
  const std::shared_ptr<DeviceOpener> opener;
  Mutex changing_devices;
  BufferPool buffers;
  BufferPool fallback_buffers;
  BufferPool scratch;
  SpaceAllocator space;
  Journal journal;
  RedoLog redo;
  IdSource<ContainerId> container_ids;
  IdSource<PageId> page_ids;
  IdSource<VolumeId> volume_ids;
  BlockingPool blocking;
  ContainerTable containers;
  DamageList damage;

  // Frees what can be freed at once. A writer awaits it before it gives up for lack of space.
  std::function<Task<>()> reclaim;
  // Writes that were answered before a crash are being made again. They may take space that guests may not.
  std::atomic<bool> is_replaying = false;
  // Rises whenever blocks become reusable, or go back to the file system.
  std::atomic<std::uint64_t> freed_blocks = 0;
  // Pieces of space that will be reusable once a read or a discard has ended.
  std::atomic<std::size_t> space_on_its_way = 0;
  // When a volume was last asked for anything, to the millisecond.
  std::atomic<Clock::Time> last_request{};
  // If so, a flush will probably not wait for the devices, and need not hurry their writes.
  std::atomic<bool> logs_small_commits = false;
  // Written by compaction, compression and destaging since the start.
  std::atomic<std::uint64_t> moved_blocks = 0;
};

}  // namespace slade
