#pragma once

#include <memory>
#include <vector>

#include "core/commit/committer.h"
#include "core/io/periodic.h"
#include "core/read/read_caches.h"
#include "core/volume/catalog.h"
#include "core/volume/page_reaper.h"

namespace slade {

struct PoolOptions {
  StoreOptions store;
  InlineOptions inline_deduplication;
  unsigned reactors = 1;
  // The share of the pool that copy containers may take. None follows the medium.
  std::optional<unsigned> read_copy_percent;
  bool hashes_with_openssl = false;
  // A smaller write takes less time to hash than a context's helper takes to wake.
  std::uint64_t least_helped_blocks = 64;
};

struct PoolStats {
  struct VolumeStats {
    format::VolumeRecord record;
    format::Usage usage;
    std::size_t clients = 0;
    InlineStats inline_phase;
    Volume::ReadErrors read_errors;
    Activity activity;
    bool has_lost_writes = false;
  };

  struct DeviceStats {
    std::string path;
    format::DeviceRecord record;
    std::uint64_t capacity_bytes = 0;
    std::uint64_t used_bytes = 0;
    std::uint64_t read_bytes = 0;  // these two since the start
    std::uint64_t written_bytes = 0;
  };

  format::Usage usage;
  std::uint64_t moved_bytes = 0;
  BlockCache::Stats read_cache;
  FastCache::Stats fast_cache;
  ReadCopies::Stats read_copies;
  std::vector<DeviceStats> devices;
  std::uint64_t used_bytes = 0;
  std::uint64_t capacity_bytes = 0;
  std::uint64_t metadata_bytes = 0;
  std::string inline_policy;
  std::uint64_t inline_cache_bytes = 0;
  std::uint64_t inline_cache_used_bytes = 0;
  std::uint64_t dead_pages = 0;
  std::optional<std::string> failure;  // why the pool is read-only
  bool was_opened_read_only = false;
  std::optional<std::string> space_warning;
  bool is_out_of_space = false;      // or nearly
  std::optional<std::string> delay;  // why I/O has been waiting for seconds
  Latencies latencies;
};

// An open pool with its threads running. Thread-safe.
class Pool {
 public:
  // Opens, recovers or creates it.
  explicit Pool(const PoolOptions& options);
  // All attachments must have ended. What has not been committed is lost: see close().
  ~Pool();

  [[nodiscard]] Store& store() { return store_; }
  [[nodiscard]] Catalog& catalog() { return catalog_; }
  [[nodiscard]] PageReaper& reaper() { return reaper_; }
  [[nodiscard]] ReadCopies& read_copies() { return read_caches_.read_copies; }
  [[nodiscard]] std::span<const std::unique_ptr<Reactor>> reactors() const { return reactors_; }

  // Replays what the last run left in its redo log in `directory`, and starts a log there. Call it once,
  // before guests come. Without it, a crash loses what was not flushed. A pool that keeps its changes in
  // memory is read-only from then on.
  void resume(const std::filesystem::path& directory);

  // The figures of the last commit. If they are to be `fresh`, it starts one and waits a moment for it.
  PoolStats stats(bool fresh = true);
  // Of each volume and snapshot, by name. One at a time, since all together would take much memory.
  void visit_volumes(const std::function<void(const PoolStats::VolumeStats&)>& visit) const;
  // As of the last commit.
  [[nodiscard]] format::Usage usage() const { return committer_.usage(); }
  // When a volume was last asked for anything.
  [[nodiscard]] Clock::Time last_request() const { return store_.last_request; }
  // Seals the open containers that have not been written for `idle`. Does not wait.
  void seal_idle_containers(std::chrono::milliseconds idle);
  // Seals every container, commits, and frees all that is dead. Blocks.
  void settle();
  // Sets what else to try, when settling has freed too little, before a write is refused. Only while
  // nothing writes.
  void set_last_resort(std::function<Task<>()> free_space) { last_resort_ = std::move(free_space); }
  // Commits everything, and throws if that fails. Only destruction may follow.
  void close();

 private:
  Task<> seal_and_settle();
  Task<> reclaim();
  void stop_volumes();
  void stamp_devices();
  void tend();
  void replay_last_run(const std::filesystem::path& directory);
  [[nodiscard]] std::vector<VolumeId> unwarned_volumes() const;

  // First, so that they outlive everything that might resume a coroutine on them.
  std::vector<std::unique_ptr<Reactor>> reactors_;
  Store store_;
  const std::string inline_policy_;
  FingerprintCache fingerprints_;
  HookRestorer hook_restorer_;
  ReadCaches read_caches_;
  std::vector<std::unique_ptr<ReactorContext>> contexts_;
  Committer committer_;
  PageReaper reaper_;
  Catalog catalog_;
  std::function<Task<>()> last_resort_;
  Clock::Time stamped_at_{};
  std::uint64_t freed_when_stamped_ = 0;
  std::optional<Periodic> tending_;
};

}  // namespace slade
