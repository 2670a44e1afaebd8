#pragma once

#include <atomic>
#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "core/format/commit_record.h"
#include "core/format/keys.h"

namespace rocksdb {
class Env;
class WriteBatch;
}  // namespace rocksdb

namespace slade {

class RemoteStore;

// The pool's RocksDB database. Thread-safe. Every call blocks, so none belongs on a reactor.
// Damage throws an Error with Cause::damage, and a failure that may pass one with EIO or ENOSPC.
class Metadata {
 public:
  // A repair leaves a file of this name in a remote pool's database.
  static constexpr const char* rebuilt_file = "rebuilt";

  static constexpr std::uint64_t most_compaction_bytes = gib;
  static constexpr unsigned most_open_files = 256;

  // `inspect` writes nothing. `mend` never compacts, since a compaction that meets damage stops all writes.
  enum class Mode { open, create, inspect, mend };
  struct Options {
    std::filesystem::path directory;
    std::uint64_t memory_bytes = 0;
    Mode mode = Mode::open;
    rocksdb::Env* environment = nullptr;  // null for the real file system
    std::uint64_t commit_log_bytes = 0;
    RemoteStore* remote = nullptr;                        // then a write is durable there, and not here
    std::optional<std::uint64_t> room_for_compactions{};  // until limit_compactions() says otherwise
    unsigned open_files = most_open_files;
  };

  // Changes that become durable together or not at all.
  class Batch {
   public:
    explicit Batch(Metadata& metadata);
    ~Batch();

    void put(std::string_view key, std::string_view value);
    // Adds a delta to a record of format/deltas.h, or to the end of a list.
    void amend(std::string_view key, std::string_view delta);
    void erase(std::string_view key);
    // A record and its spare copy.
    void put_twice(format::Table table, std::uint64_t number, std::string_view value);
    [[nodiscard]] bool empty() const;

   private:
    friend Metadata;
    Metadata& metadata_;
    std::unique_ptr<rocksdb::WriteBatch> changes_;
  };

  // Returns whether to go on.
  using Visitor = std::function<bool(std::uint64_t number, std::string_view value)>;

  explicit Metadata(const Options& options);
  ~Metadata();

  [[nodiscard]] std::optional<std::string> get(std::string_view key) const;
  [[nodiscard]] std::vector<std::optional<std::string>> get_many(std::span<const std::string> keys) const;
  struct Probe {
    std::optional<std::string> value;
    bool passed_filters = false;  // if not, no data had to be read
  };
  [[nodiscard]] Probe probe(std::string_view key) const;
  // Visits a table's records in order, starting at the number `from`.
  void scan(format::Table table, std::uint64_t from, const Visitor& visit) const;

  void scan_backwards(format::Table table, std::uint64_t from, const Visitor& visit) const;

  // As scan(), up to `last`, but goes on past damage by trying every number. A record that may have been
  // there is visited with no value.
  void salvage(format::Table table, std::uint64_t first, std::uint64_t last,
               const std::function<void(std::uint64_t, std::optional<std::string_view>)>& visit) const;
  void scan_index(const std::function<void(std::string_view value)>& visit) const;
  // Reads every file, and checks its checksums.
  void verify() const;
  struct TableFile {
    std::filesystem::path path;
    std::uint64_t bytes = 0;
    bool operator==(const TableFile&) const = default;
  };
  [[nodiscard]] std::vector<TableFile> table_files() const;
  // The same for one of those. It passes if a compaction has replaced it since.
  void verify(const TableFile& file) const;
  // Whether commits that were once durable are gone. Opening it for writing makes that final.
  [[nodiscard]] bool has_lost_commits() const;

  // These three are durable when they return, and have one caller at a time.
  // The blocks of all earlier small commits must be durable on their devices.
  void write(Batch& batch);
  // Keeps the blocks with the batch, for one sync in all. False, with nothing done, if there is no room.
  bool write_small(Batch& batch, const std::vector<format::LoggedBlock>& blocks);
  // Finishes the small commits of the last run. `restore` must make their blocks durable.
  void recover(const std::function<void(const std::vector<format::LoggedBlock>&)>& restore);
  // Whether there have been any since the last write().
  [[nodiscard]] bool has_small_commits() const;

  // Checks the checksums of one table file.
  static void verify_table(const std::filesystem::path& file, rocksdb::Env* environment = nullptr);
  // Where the last remote commit that it has ends.
  [[nodiscard]] std::uint64_t remote_position() const;
  // Applies the remote commits that it lacks. Call it before any write.
  void catch_up();
  // Makes a database of its present contents in a new directory, by links where it can. Gives a position in
  // the remote log before which that lacks nothing.
  std::uint64_t copy_to(const std::filesystem::path& directory);

  [[nodiscard]] std::uint64_t disk_bytes() const;
  // A compaction that would write more than this waits until it would not.
  void limit_compactions(std::uint64_t room_bytes);
  // Compacts everything, if it takes much more than `expected_bytes`. It ends early once `cancelled` is set.
  void shrink_to(std::uint64_t expected_bytes, std::atomic<bool>& cancelled);

 private:
  struct Database;

  void apply(rocksdb::WriteBatch& changes, bool syncs);

  void apply_remote(rocksdb::WriteBatch& changes, std::uint64_t end);
  void walk(format::Table table, std::uint64_t from, bool backwards, const Visitor& visit) const;

  std::filesystem::path directory_;
  RemoteStore* remote_;
  std::unique_ptr<Database> database_;
};

}  // namespace slade
