#include <gtest/gtest.h>

#include <filesystem>

#include "core/format/commit_record.h"
#include "core/io/files.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"

namespace slade::test {
namespace {

TEST(CommitRecord, IsReadOnlyWholeAndAtItsOwnPosition) {
  const format::LogPosition position{3, 8192};
  const format::CommitRecord record{"batch", {{{1, 77, 1}, blocks(5)}}};
  const std::string bytes = format::encode_commit(position, record.batch, record.blocks);
  EXPECT_EQ(bytes.substr(0, 24), std::string("\0\0\0\0\0\0\0\3\0\0\0\0\0\0\x20\0\0\0\0\0\0\0\x10\x28", 24));
  EXPECT_EQ(bytes.substr(32, 8), "\5batch\1\x4d");
  EXPECT_EQ(format::decode_commit(position, bytes + "more"), record);
  EXPECT_FALSE(format::decode_commit({2, 8192}, bytes));
  EXPECT_FALSE(format::decode_commit({3, 4096}, bytes));
  EXPECT_FALSE(format::decode_commit(position, bytes.substr(0, bytes.size() - 1)));
  for (std::size_t at = 0; at < bytes.size(); ++at) {
    std::string torn = bytes;
    ++torn[at];
    EXPECT_FALSE(format::decode_commit(position, torn)) << at;
  }
}

// A pool that crashed while a guest flushed each block, and whose device lost the last of those.
class SmallCommits : public testing::Test {
 protected:
  SmallCommits() {
    Client client(daemon.volume("a"));
    do {
      client.write(written * block_bytes, blocks(1 + written), 1);
    } while (++written < 30 || !std::filesystem::exists(log));
    daemon.crash();
    patch_file(daemon.pool() + "/data.img", (15 + written) * block_bytes, blocks(0));
  }

  void expect_whole() {
    daemon.start();
    EXPECT_SAME_BYTES(Client(daemon.uri("a")).read(0, written * block_bytes), blocks(1, written));
    daemon.stop();
    EXPECT_FALSE(std::filesystem::exists(log));
    daemon.ctl({"check"});
  }

  Daemon daemon{{"post.schedule=manual"}};
  const std::string log = daemon.pool() + "/metadata/small-commits";
  std::uint64_t written = 0;
};

TEST_F(SmallCommits, AStartWritesTheirBlocksAgain) {
  expect_whole();
}

TEST_F(SmallCommits, ARepairKeepsThem) {
  daemon.ctl({"check", "--repair"});
  expect_whole();
}

TEST_F(SmallCommits, TheirLossIsNeverSilent) {
  patch_file(log, 100, "damage");
  EXPECT_MENTIONS(daemon.refusal(), "commits that were durable are gone");
  std::filesystem::remove(log);
  EXPECT_MENTIONS(daemon.refusal(), "commits that were durable are gone");
  daemon.ctl({"check", "--repair", "--discard-lost"});
  daemon.start();
  EXPECT_SAME_BYTES(Client(daemon.uri("a")).read(0, (written - 1) * block_bytes), blocks(1, written - 1));
  EXPECT_EQ(errno_of([&] { Client(daemon.uri("a")).read((written - 1) * block_bytes, 1); }), EIO);
}

}  // namespace
}  // namespace slade::test
