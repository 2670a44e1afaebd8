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
    std::uint64_t end = 0;
  };

  CommitLog(rocksdb::Env& environment, const std::string& directory, std::uint64_t bytes);
  ~CommitLog();

  [[nodiscard]] bool exists() const;
  // The records of a generation, in order. Throws if the file is there and cannot be read.
  [[nodiscard]] std::vector<Entry> read(std::uint64_t generation) const;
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
