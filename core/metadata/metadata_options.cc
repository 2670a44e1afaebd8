#include "core/metadata/metadata_options.h"

#include <rocksdb/cache.h>
#include <rocksdb/concurrent_task_limiter.h>
#include <rocksdb/filter_policy.h>
#include <rocksdb/listener.h>
#include <rocksdb/merge_operator.h>
#include <rocksdb/slice_transform.h>
#include <rocksdb/table.h>
#include <rocksdb/version.h>

#include <array>
#include <climits>
#include <cstdarg>

#include "core/base/error.h"
#include "core/base/log.h"
#include "core/format/amendments.h"

namespace slade {
namespace {

// A crash replays at most the unflushed memtables, so their size bounds start-up time.
constexpr std::uint64_t most_memtable_bytes = 16 * mib;
// A new fingerprint meets the filters of several files, and each then errs for one key in a thousand.
constexpr double filter_bits_per_key = 16;

class AmendmentFolder final : public rocksdb::MergeOperator {
 public:
  [[nodiscard]] const char* Name() const override { return "slade.deltas"; }

  bool FullMergeV2(const MergeOperationInput& input, MergeOperationOutput* output) const override {
    std::string pieces = input.existing_value != nullptr ? input.existing_value->ToString() : "";
    return fold(format::fold_record, input.key, std::move(pieces), input.operand_list, output->new_value);
  }

  bool PartialMergeMulti(const rocksdb::Slice& key, const std::deque<rocksdb::Slice>& amendments,
                         std::string* folded, rocksdb::Logger* /*logger*/) const override {
    return fold(format::fold_amendments, key, {}, amendments, *folded);
  }

 private:
  template <class Fold, class Amendments>
  static bool fold(Fold how, const rocksdb::Slice& key, std::string pieces, const Amendments& amendments,
                   std::string& folded) {
    for (const rocksdb::Slice& amendment : amendments) pieces += amendment.ToStringView();
    try {
      folded = how(format::Table{key[0]}, std::move(pieces));
      return true;
    } catch (const Error&) {
      return false;  // RocksDB reports it as corruption of this key.
    }
  }
};

class WarningLogger final : public rocksdb::Logger {
 public:
  WarningLogger() : Logger(rocksdb::InfoLogLevel::WARN_LEVEL) {}

  void Logv(const char* /*format*/, va_list /*arguments*/) override {}
  void Logv(rocksdb::InfoLogLevel level, const char* format, va_list arguments) override {
    if (level < rocksdb::InfoLogLevel::WARN_LEVEL || level == rocksdb::InfoLogLevel::HEADER_LEVEL) return;
    std::array<char, 1024> line{};
    if (vsnprintf(line.data(), line.size(), format, arguments) < 0) return;
    // Its warnings are about write stalls and the like, on which an operator cannot act.
    const bool is_routine =
        level == rocksdb::InfoLogLevel::WARN_LEVEL ||
        std::string_view(line.data()).find("Compaction too large") != std::string_view::npos;
    log::write(is_routine ? log::Level::debug : log::Level::error, fmt::format("RocksDB: {}", line.data()));
  }
};

// After ENOSPC, RocksDB would start writing again by itself, beneath a pool that has turned read-only. Only a
// compaction that found no room may be tried again.
class NoResumption final : public rocksdb::EventListener {
 public:
  void OnErrorRecoveryBegin(rocksdb::BackgroundErrorReason /*reason*/, rocksdb::Status error,
                            bool* recovers) override {
    if (error.severity() >= rocksdb::Status::Severity::kHardError) *recovers = false;
  }
};

rocksdb::ColumnFamilyOptions family_options(std::uint64_t memtable_bytes,
                                            const rocksdb::BlockBasedTableOptions& table) {
  rocksdb::ColumnFamilyOptions family;
  family.write_buffer_size = memtable_bytes;
  family.max_write_buffer_number = 2;
  family.level_compaction_dynamic_level_bytes = true;
  // Every four memtables are merged with all of the first level, so that must be of their order.
  family.max_bytes_for_level_base = 4 * memtable_bytes;
  family.max_compaction_bytes = Metadata::most_compaction_bytes;
  // Compactions may be waiting for room, which only commits can make. So commits are never stopped.
  family.level0_stop_writes_trigger = INT_MAX;
  family.hard_pending_compaction_bytes_limit = 0;
  // Fingerprints and checksums do not compress, and the rest is already run-length coded.
  family.compression = rocksdb::kNoCompression;
  family.table_factory.reset(rocksdb::NewBlockBasedTableFactory(table));
  return family;
}

}  // namespace

RocksDbSetup rocksdb_setup(const Metadata::Options& options) {
  // Two families with two memtables each; the block cache gets the rest.
  const std::uint64_t memtable_bytes = std::min(options.memory_bytes / 8, most_memtable_bytes);

  // Indexes and filters grow with the pool, so they too live in the cache, in small partitions.
  rocksdb::BlockBasedTableOptions table;
  table.block_cache = rocksdb::NewLRUCache(options.memory_bytes - 4 * memtable_bytes, 2);
  // A later RocksDB would choose one that the oldest supported cannot read, and a pool may move between
  // hosts.
  table.format_version = 5;
  table.cache_index_and_filter_blocks = true;
  table.index_type = rocksdb::BlockBasedTableOptions::kTwoLevelIndexSearch;
  table.partition_filters = true;
  table.filter_policy.reset(rocksdb::NewBloomFilterPolicy(filter_bits_per_key));

  RocksDbSetup setup;
  setup.families.emplace_back(rocksdb::kDefaultColumnFamilyName, family_options(memtable_bytes, table));
  setup.families.back().options.merge_operator = std::make_shared<AmendmentFolder>();
  // A commit goes through the containers in order, but through all their tables at once. So each table's next
  // key is sought from its last.
  setup.families.back().options.memtable_insert_with_hint_prefix_extractor.reset(
      rocksdb::NewFixedPrefixTransform(1));
  setup.families.emplace_back("index", family_options(memtable_bytes, table));
  rocksdb::ColumnFamilyOptions& index = setup.families.back().options;
  // Most look-ups are for new contents, and a filter spares them the search of the memtables too.
  index.memtable_whole_key_filtering = true;
  index.memtable_prefix_bloom_size_ratio = 0.04;
  index.compaction_filter_factory = setup.index_filter;
  // RocksDB would slow every commit for the index's sake. Its own writers wait instead, and it leaves one of
  // the two threads that compact to the records.
  index.level0_slowdown_writes_trigger = INT_MAX;
  index.soft_pending_compaction_bytes_limit = 0;
  index.compaction_thread_limiter.reset(rocksdb::NewConcurrentTaskLimiter("index", 1));
  setup.database.max_background_compactions = 2;
  setup.database.max_background_flushes = 1;

  for (rocksdb::ColumnFamilyDescriptor& family : setup.families)
    family.options.disable_auto_compactions = options.mode == Metadata::Mode::mend;

  rocksdb::DBOptions& database = setup.database;
  database.create_if_missing = options.mode == Metadata::Mode::create;
  database.create_missing_column_families = database.create_if_missing;
  // Without this, replay would skip damage in the log and go on, into a state that never existed.
  database.paranoid_checks = true;
  if (options.environment != nullptr) database.env = options.environment;
  database.info_log = std::make_shared<WarningLogger>();
  database.max_total_wal_size = 4 * memtable_bytes;
  database.max_open_files = static_cast<int>(options.open_files);
  database.skip_stats_update_on_db_open = true;
  database.skip_checking_sst_file_sizes_on_db_open = true;
  database.stats_dump_period_sec = 0;
  database.stats_persist_period_sec = 0;
  // RocksDB cannot open a manifest whose last record was torn. This makes it write a new one for each
  // change, and switch to it by a rename.
  static_assert(100 * ROCKSDB_MAJOR + ROCKSDB_MINOR < 1009, "from 10.9, RocksDB raises this limit by itself");
  database.max_manifest_file_size = 1;
  // Space taken in advance would come out of the reserve when the file system is full.
  database.allow_fallocate = false;
  database.allow_concurrent_memtable_write = false;
  database.max_bgerror_resume_count = 0;
  database.listeners.push_back(std::make_shared<NoResumption>());
  return setup;
}

}  // namespace slade
