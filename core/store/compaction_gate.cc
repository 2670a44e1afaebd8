#include "core/store/compaction_gate.h"

#include <rocksdb/env.h>
#include <rocksdb/options.h>
#include <rocksdb/sst_file_manager.h>

#include <algorithm>

namespace slade {
namespace {

// RocksDB's limit on space fails flushes too, and its buffer counts for compactions alone. With this as the
// buffer and added to the limit, only compactions ever meet it.
constexpr std::uint64_t beyond_any_flush = std::uint64_t{1} << 60;

}  // namespace

CompactionGate::CompactionGate(rocksdb::DBOptions& options, const std::string& directory,
                               std::uint64_t room_bytes)
    : files_(rocksdb::NewSstFileManager(options.env)) {
  options.sst_file_manager = files_;
  files_->SetCompactionBufferSize(beyond_any_flush);
  std::vector<rocksdb::Env::FileAttributes> present;
  options.env->GetChildrenFileAttributes(directory, &present).PermitUncheckedError();
  std::uint64_t table_bytes = 0;
  for (const auto& file : present) table_bytes += file.name.ends_with(".sst") ? file.size_bytes : 0;
  allow(table_bytes, room_bytes);
}

void CompactionGate::set_room(std::uint64_t bytes) {
  allow(files_->GetTotalSize(), bytes);
}

void CompactionGate::allow(std::uint64_t table_bytes, std::uint64_t room_bytes) {
  files_->SetMaxAllowedSpaceUsage(beyond_any_flush + table_bytes + std::min(room_bytes, beyond_any_flush));
}

}  // namespace slade
