#include "core/metadata/ordered_logs.h"

#include <gtest/gtest.h>
#include <rocksdb/env.h>

#include <filesystem>

#include "core/commit/local_commits.h"
#include "core/metadata/metadata.h"
#include "tests/simulator/machine.h"
#include "tests/support/basics.h"

namespace slade::test {
namespace {

TEST(OrderedLogs, AFinishedLogIsSyncedOnceUnlessItGrows) {
  Machine machine(1);
  const std::unique_ptr<rocksdb::Env> environment = with_ordered_logs(*machine.environment());
  std::unique_ptr<rocksdb::WritableFile> first;
  std::unique_ptr<rocksdb::WritableFile> second;
  ASSERT_TRUE(environment->NewWritableFile("/metadata/1.log", &first, {}).ok());
  ASSERT_TRUE(first->Append("commit").ok());
  ASSERT_TRUE(environment->NewWritableFile("/metadata/2.log", &second, {}).ok());
  machine.set_plan({.fail_at_io = 0, .failing_io = Machine::Io::file_sync});
  EXPECT_TRUE(first->Sync().ok());
  ASSERT_TRUE(first->Append("more").ok());
  EXPECT_FALSE(first->Sync().ok());
}

TEST(OrderedLogs, NoneFollowsOneThatHasFailed) {
  for (const Machine::Io io : {Machine::Io::file_write, Machine::Io::file_sync}) {
    Machine machine(1);
    const std::unique_ptr<rocksdb::Env> environment = with_ordered_logs(*machine.environment());
    std::unique_ptr<rocksdb::WritableFile> first;
    std::unique_ptr<rocksdb::WritableFile> second;
    ASSERT_TRUE(environment->NewWritableFile("/metadata/1.log", &first, {}).ok());
    machine.set_plan({.fail_at_io = 0, .failing_io = io, .failure = ENOSPC});
    ASSERT_FALSE(first->Append("commit").ok() && first->Sync().ok());
    EXPECT_FALSE(environment->NewWritableFile("/metadata/2.log", &second, {}).ok());
  }
}

// The lost record ends where a block of the log does, so the next one is whole and looks right.
TEST(OrderedLogs, NothingIsReplayedBehindAHole) {
  constexpr std::uint64_t log_block_bytes = 32 * kib;
  const ScratchDirectory scratch;
  Metadata metadata({scratch / "running", 8 * mib, Metadata::Mode::create});
  LocalCommits commits(metadata);
  std::filesystem::path log;
  for (const auto& entry : std::filesystem::directory_iterator(scratch / "running")) {
    if (entry.path().extension() == ".log") log = entry.path();
  }
  const auto key = [](std::uint64_t number) { return format::key(format::Table::checksums, number); };
  const auto commit = [&](std::uint64_t number, std::size_t bytes) {
    Metadata::Batch batch(metadata);
    batch.put(key(number), std::string(bytes, 'x'));
    commits.write(batch);
    return std::filesystem::file_size(log);
  };
  const std::uint64_t hole = commit(1, 20'000);
  commit(2, 1000);
  const std::uint64_t overhead = std::filesystem::file_size(log) - hole - 1000;
  ASSERT_EQ(commit(3, log_block_bytes - std::filesystem::file_size(log) - overhead), log_block_bytes);
  commit(4, 1000);

  std::filesystem::copy(scratch / "running", scratch / "cut");
  patch_file(scratch / "cut/" + log.filename().string(), hole, std::string(512, '\0'));
  for (const Metadata::Mode mode : {Metadata::Mode::inspect, Metadata::Options{}.mode}) {
    Metadata recovered({scratch / "cut", 8 * mib, mode});
    EXPECT_TRUE(recovered.get(key(1)));
    for (const std::uint64_t number : {2, 3, 4}) EXPECT_FALSE(recovered.get(key(number))) << number;
    EXPECT_TRUE(LocalCommits(recovered).has_lost_commits());
  }
}

}  // namespace
}  // namespace slade::test
