#include <gtest/gtest.h>

#include "core/dedup/hasher.h"
#include "core/io/files.h"
#include "core/metadata/metadata.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"

namespace slade::test {
namespace {

const std::initializer_list<std::string> no_inline_phase{"inline.policy=none", "post.schedule=manual"};

TEST(Merging, RemovesEveryDuplicateAndFreesWhollyMergedContainers) {
  Daemon daemon(no_inline_phase);
  Client(daemon.volume("a")).write(0, blocks(1, 2048));
  {
    Client client(daemon.volume("b"));
    client.write(mib, blocks(1, 2048));
    client.write(9 * mib, blocks(7) + blocks(5000) + blocks(5000));
  }
  EXPECT_EQ(daemon.stat("pending_blocks"), 4099);
  daemon.restart();
  daemon.ctl({"optimize"});
  daemon.crash();
  daemon.start();
  EXPECT_EQ(daemon.stat("stored_blocks"), 2049);
  EXPECT_EQ(daemon.stat("post_deduplicated_blocks", "b"), 2050);
  EXPECT_EQ(daemon.stat("pending_blocks"), 0);
  EXPECT_EQ(daemon.stat("used_bytes"), 2049 * block_bytes);

  daemon.ctl({"volume", "delete", "a"});
  daemon.ctl({"optimize"});
  EXPECT_SAME_BYTES(Client(daemon.uri("b")).read(mib, 2051 * block_bytes),
                    blocks(1, 2048) + blocks(7) + blocks(5000) + blocks(5000));
  daemon.ctl({"volume", "delete", "b"});
  daemon.ctl({"optimize"});
  EXPECT_EQ(daemon.stat("stored_blocks"), 0);
  EXPECT_EQ(daemon.stat("used_bytes"), 0);
}

TEST(Merging, AnIndexEntryWhoseBlockHasDiedIsReplaced) {
  const Daemon daemon(no_inline_phase);
  Client client(daemon.volume("a"));
  client.write(0, blocks(1, 10));
  daemon.ctl({"optimize"});
  client.trim(0, 5 * block_bytes);
  for (const std::uint64_t offset : {mib, 2 * mib}) {
    client.write(offset, blocks(1, 10));
    daemon.ctl({"optimize"});
    EXPECT_EQ(daemon.stat("stored_blocks"), 10);
    EXPECT_SAME_BYTES(client.read(offset, 10 * block_bytes), blocks(1, 10));
  }
}

TEST(Merging, HappensUnaskedWhileAClientStaysConnected) {
  for (const char* schedule : {"post.schedule=idle", "post.schedule=always"}) {
    const Daemon daemon({"inline.policy=none", schedule});
    Client client(daemon.volume("a"));
    client.write(0, blocks(1, 700) + blocks(1, 700));
    wait_until("the backlog is gone", [&] { return daemon.stat("pending_blocks") == 0; });
    EXPECT_EQ(daemon.stat("stored_blocks"), 700);
  }
}

TEST(Domains, ShareNothingInEitherPhase) {
  Daemon daemon({"post.schedule=manual"});
  for (const auto& [name, domain] : {std::pair{"a", "red"}, {"b", "blue"}, {"c", "red"}}) {
    daemon.ctl({"volume", "create", name, "1G", "--domain", domain});
    Client(daemon.uri(name)).write(0, blocks(1, 100));
  }
  EXPECT_EQ(daemon.stat("inline_deduplicated_blocks", "b"), 0);
  EXPECT_EQ(daemon.stat("inline_deduplicated_blocks", "c"), 100);
  daemon.ctl({"optimize"});
  EXPECT_EQ(daemon.stat("stored_blocks"), 200);
}

TEST(Space, OfDeadContainersIsReused) {
  const Daemon daemon({"capacity=32M"});
  Client client(daemon.volume("a"));
  for (std::uint64_t round = 0; round < 10; ++round) client.write(0, blocks(1 + round * 5000, 5000));
  EXPECT_SAME_BYTES(client.read(0, 5000 * block_bytes), blocks(45'001, 5000));
  EXPECT_LE(allocated_bytes(daemon.pool() + "/data.img"), 33 * mib);
}

TEST(Space, IsEnoughForPipelinedOverwritesOfAFourFifthsFullPool) {
  const Daemon daemon({"capacity=64M"});
  Client client(daemon.volume("a"));
  for (std::uint64_t round = 0; round < 3; ++round) {
    std::vector<std::pair<std::uint64_t, std::string>> writes;
    for (std::uint64_t i = 0; i < 52; ++i)
      writes.emplace_back(i * mib, blocks(1 + (round * 52 + i) * 256, 256));
    client.write_pipelined(writes);
  }
  EXPECT_EQ(daemon.stat("stored_blocks"), 52 * 256);
}

TEST(Space, DeletingEveryVolumeLeavesNoRecordBehind) {
  Daemon daemon(no_inline_phase);
  for (const char* name : {"a", "b"}) Client(daemon.volume(name)).write(0, blocks(name[0], 3000));
  daemon.ctl({"optimize"});
  for (const char* name : {"a", "b"}) daemon.ctl({"volume", "delete", name});
  daemon.ctl({"optimize"});
  daemon.stop();

  using format::Table;
  const Metadata metadata({daemon.pool() + "/metadata", 8 * mib});
  for (char letter = 'A'; letter <= 'z'; ++letter) {
    const Table table{letter};
    if (table == Table::pool || table == Table::device || table == Table::zone || table == Table::index)
      continue;
    metadata.scan(table, 0, [&](std::uint64_t number, std::string_view /*value*/) {
      const std::string key = format::key(table, number);
      if (key == format::spare_key(Table::pool, 0) || key == format::spare_key(Table::device, 0) ||
          key == format::commit_log_key())
        return true;
      ADD_FAILURE() << "record " << letter << number << " is left";
      return false;
    });
  }
  const std::string block = blocks('a' + 500);
  const std::array data{std::as_bytes(std::span(block)).data()};
  std::array<Fingerprint, 1> fingerprint{};
  make_hasher()->hash(data, fingerprint);
  EXPECT_EQ(metadata.get(format::index_key(DomainId{1}, fingerprint[0])), std::nullopt);
}

TEST(Space, AFullPoolRefusesNewDataAndNothingElse) {
  // Guests get fifteen sixteenths of it: 2,048 blocks.
  Daemon daemon({"capacity=8736K"});
  {
    Client client(daemon.volume("a"));
    client.write(0, blocks(1, 2048));
    EXPECT_EQ(errno_of([&] { client.write(0, blocks(9999)); }), ENOSPC);
    client.write(100 * mib, blocks(1025, 256));
    client.trim(10, 20);
    client.flush();
  }
  daemon.restart();
  Client client(daemon.uri("a"));
  EXPECT_SAME_BYTES(client.read(0, 8 * mib), blocks(1, 2048));
  client.trim(0, 4 * mib);
  client.write(0, blocks(10'000, 1024));
  EXPECT_SAME_BYTES(client.read(0, 8 * mib), blocks(10'000, 1024) + blocks(1025, 1024));
}

// Field report: ratios go wrong when caches are evicted or the daemon restarts.
TEST(Accounting, StaysTrueThroughEvictionRestartAndCrash) {
  Daemon daemon({"memory=64M", "inline.cache=64K", "post.schedule=manual"});
  constexpr std::size_t distinct = 6000;
  const std::string data = blocks(1, distinct) + std::string(50 * block_bytes, '\0');
  for (const char* name : {"a", "b", "c"}) {
    Client client(daemon.volume(name, "1T"));
    client.write(0, data);
    // Far more map pages than the cache holds.
    for (std::uint64_t i = 1; i <= 400; ++i) client.write(i * gib, blocks(distinct));
    client.flush();
    name[0] == 'a' ? daemon.stop() : daemon.crash();
    daemon.start();
  }
  daemon.ctl({"optimize"});
  daemon.restart();
  EXPECT_EQ(daemon.stat("logical_blocks"), 3 * (distinct + 400));
  EXPECT_EQ(daemon.stat("zero_blocks"), 150);
  EXPECT_EQ(daemon.stat("written_blocks"), 3 * (distinct + 450));
  EXPECT_EQ(daemon.stat("stored_blocks"), distinct);
  EXPECT_EQ(daemon.stat("inline_deduplicated_blocks") + daemon.stat("post_deduplicated_blocks"),
            2 * distinct + 1200);
  for (const char* name : {"a", "b", "c"}) daemon.ctl({"volume", "delete", name});
  daemon.crash();
  daemon.start();
  daemon.ctl({"optimize"});
  for (const char* key : {"logical_blocks", "stored_blocks", "pending_blocks", "used_bytes"})
    EXPECT_EQ(daemon.stat(key), 0) << key;
}

}  // namespace
}  // namespace slade::test
