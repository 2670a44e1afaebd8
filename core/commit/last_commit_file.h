#pragma once

#include <rocksdb/env.h>

#include <memory>
#include <string>

namespace slade {

// The sequence number of the last durable commit, kept beside the database.
//
// RocksDB cannot tell a log whose last record was torn by a power cut from one that was damaged in the
// middle or deleted, and in each case opens at an earlier state without a word. This file shows the
// difference. It is never synced, so it costs almost nothing; it may lag, but it is never ahead.
class LastCommitFile {
 public:
  LastCommitFile(rocksdb::Env& environment, const std::string& directory);

  // 0 if there is no readable one.
  [[nodiscard]] std::uint64_t read() const;
  // Failures are ignored: the mark then only lags.
  void write(std::uint64_t sequence);

 private:
  rocksdb::Env& environment_;
  std::string path_;
  std::unique_ptr<rocksdb::RandomRWFile> file_;
};

}  // namespace slade
