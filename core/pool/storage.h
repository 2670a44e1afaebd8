#pragma once

#include <optional>

#include "core/base/clock.h"
#include "core/base/failure_state.h"
#include "core/base/memory_budget.h"
#include "core/commit/local_sink.h"
#include "core/commit/remote_store.h"
#include "core/device/pool_directory.h"

namespace slade {

struct StorageOptions {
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
void rehearse_opening(StorageOptions options, bool is_running);

// What a pool lies on, opened and recovered up to its last commit. Pool hands out the parts.
class Storage {
 public:
  // Opens the pool, or creates it. `reactor` does the I/O on labels.
  Storage(const StorageOptions& options, FailureState& failure, Reactor& reactor);

  [[nodiscard]] bool keeps_changes_in_memory() const { return overlay_ != nullptr; }
  [[nodiscard]] const PoolDirectory& directory() const { return directory_; }
  [[nodiscard]] const format::PoolRecord& record_at_start() const { return record_at_start_; }
  [[nodiscard]] StorageStatus& status() const { return *status_; }
  [[nodiscard]] Headroom& headroom() { return headroom_; }
  [[nodiscard]] DeviceSet& devices() { return *devices_; }
  [[nodiscard]] Metadata& metadata() { return *metadata_; }
  [[nodiscard]] CommitSink& sink() { return *sink_; }

 private:
  void open_local(const StorageOptions& options, Reactor& reactor);
  void open_remote(const StorageOptions& options, FailureState& failure, Reactor& reactor);
  void open_metadata(const StorageOptions& options);
  void record_devices();

  const std::shared_ptr<rocksdb::Env> overlay_;  // null unless the pool was opened read-only
  PoolDirectory directory_;
  const std::shared_ptr<RemoteStore> remote_;  // null for a local pool
  const std::shared_ptr<StorageStatus> status_;
  Headroom headroom_;
  std::optional<DeviceSet> devices_;
  std::optional<Metadata> metadata_;
  std::unique_ptr<CommitSink> sink_;
  format::PoolRecord record_at_start_;
};

}  // namespace slade
