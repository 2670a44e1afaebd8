#pragma once

#include <memory>
#include <string>
#include <vector>

#include "core/format/commit_record.h"

namespace rocksdb {
class Env;
class RandomRWFile;
}  // namespace rocksdb

namespace slade {

// A file in which one sync makes a small commit durable, data and all. It is written out in advance, so that
// a sync has nothing to tell the file system. Every call blocks.
class CommitLog {
 public:
  struct Entry {
    format::CommitRecord record;
    std::uint64_t start = 0;
    std::uint64_t end = 0;
  };

  CommitLog(rocksdb::Env& environment, const std::string& directory, std::uint64_t bytes);
  ~CommitLog();

  [[nodiscard]] bool exists() const;
  // The records of `applied`'s generation, in order. Damage before that position is skipped, since the
  // database has those batches; after it, damage ends the log. Throws if the file cannot be read.
  [[nodiscard]] std::vector<Entry> read(format::LogPosition applied) const;
  // Gives where the record ends, once it is durable. Nothing, with nothing written, if there is no room for
  // it.
  std::optional<std::uint64_t> append(format::LogPosition position, std::string_view batch,
                                      const std::vector<format::LoggedBlock>& blocks);
  // None of its records may be needed any more.
  void remove();

 private:
  bool create();

  rocksdb::Env& environment_;
  std::string directory_;
  std::string path_;
  std::uint64_t bytes_;
  std::unique_ptr<rocksdb::RandomRWFile> file_;
};

}  // namespace slade
