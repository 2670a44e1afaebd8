#include <gtest/gtest.h>

#include <set>

#include "core/io/files.h"
#include "core/metadata/metadata.h"
#include "tests/simulator/machine.h"
#include "tests/support/basics.h"
#include "tests/support/client.h"
#include "tests/support/process.h"

namespace slade::test {
namespace {

// What SLADE relies on inside RocksDB, and its interface does not promise. The tests beside this one cover
// its logs and its compactions.

namespace fs = std::filesystem;
using format::Table;

class RocksDb : public testing::Test {
 protected:
  static std::string key(std::uint64_t number) { return format::key(Table::checksums, number); }
  static void put(Metadata& metadata, const std::string& name, const std::string& value) {
    Metadata::Batch batch(metadata);
    batch.put(name, value);
    metadata.write(batch);
  }
  // A copy flushes the memtables.
  void flush(Metadata& metadata) { metadata.copy_to(scratch / ("copy-" + std::to_string(++copies))); }
  [[nodiscard]] std::map<fs::path, std::string> contents() const {
    std::map<fs::path, std::string> files;
    for (const fs::path& file : fs::directory_iterator(directory)) files[file] = read_file(file);
    return files;
  }

  ScratchDirectory scratch;
  const std::string directory = scratch / "metadata";
  int copies = 0;
};

// It cannot open one whose last record was torn.
TEST_F(RocksDb, NeverAddsToTheManifestInUse) {
  Metadata metadata({directory, 8 * mib, Metadata::Mode::create});
  std::set<std::string> manifests{read_file(directory + "/CURRENT")};
  for (std::uint64_t round = 0; round < 3; ++round) {
    put(metadata, key(round), "value");
    flush(metadata);
    EXPECT_TRUE(manifests.insert(read_file(directory + "/CURRENT")).second) << round;
  }
}

// The commit log and the log in Ceph keep batches in this form.
TEST_F(RocksDb, EncodesABatchAsItAlwaysHas) {
  using namespace std::string_literals;
  Metadata metadata({directory, 8 * mib, Metadata::Mode::create});
  Metadata::Batch batch(metadata);
  batch.put("a", "1");
  batch.amend("k", "2");
  batch.erase("b");
  batch.put("x", "3");
  batch.erase("y");
  const std::string expected = std::string(8, '\0') + "\5\0\0\0"s + "\1\1a\0011" + "\2\1k\0012" + "\0\1b"s +
                               "\5\1\1x\0013" + "\4\1\1y";
  EXPECT_EQ(batch.encoded(), expected);
  Metadata::Batch copy(metadata);
  copy.add_encoded(expected);
  EXPECT_EQ(copy.encoded(), expected);
}

// Lost commits are found by that.
TEST_F(RocksDb, GivesEachChangeOneSequenceNumberAndKeepsTheLast) {
  std::uint64_t last = 0;
  {
    Metadata metadata({directory, 8 * mib, Metadata::Mode::create});
    Metadata::Batch batch(metadata);
    for (int times = 0; times < 3; ++times) batch.put(key(1), "value");
    last = metadata.last_sequence() + Metadata::Batch::count_changes(batch.encoded());
    metadata.write(batch);
    EXPECT_EQ(metadata.last_sequence(), last);
  }
  EXPECT_EQ(Metadata({directory, 8 * mib, Metadata::Mode::inspect}).last_sequence(), last);
}

TEST_F(RocksDb, WritesNothingToInspectACrashedDatabase) {
  {
    Metadata metadata({directory, 8 * mib, Metadata::Mode::create});
    put(metadata, key(1), "only in the log");
    metadata.forgo_closing_flush();
  }
  const auto before = contents();
  EXPECT_EQ(Metadata({directory, 8 * mib, Metadata::Mode::inspect}).get(key(1)), "only in the log");
  EXPECT_TRUE(contents() == before);
}

TEST_F(RocksDb, WritesTablesThatTheOldestSupportedVersionReads) {
  Metadata metadata({directory, 8 * mib, Metadata::Mode::create});
  put(metadata, key(1), "value");
  flush(metadata);
  const std::string table = read_file(metadata.table_files().at(0).path);
  constexpr std::size_t version_and_magic_bytes = 12;
  EXPECT_EQ(table.substr(table.size() - version_and_magic_bytes, 4), std::string("\5\0\0\0", 4));
}

TEST_F(RocksDb, ReportsABadDeltaAndABadBlockAsDamageOfTheirKeysAlone) {
  const std::string counts = format::key(Table::counts, std::uint64_t{1});
  std::optional<Metadata> metadata(std::in_place,
                                   Metadata::Options{directory, 8 * mib, Metadata::Mode::create});
  for (std::uint64_t number = 1; number <= 20; ++number) put(*metadata, key(number), blocks(number));
  flush(*metadata);
  const fs::path table = metadata->table_files().at(0).path;
  metadata.reset();
  patch_file(table, read_file(table).find(blocks(10)), "damage");
  metadata.emplace(Metadata::Options{directory, 8 * mib, Metadata::Mode::mend});
  Metadata::Batch batch(*metadata);
  batch.amend(counts, "\xff");
  metadata->write(batch);
  metadata->forgo_closing_flush();
  for (const std::string& bad : {counts, key(10)})
    EXPECT_EQ(errno_of([&] { static_cast<void>(metadata->get(bad)); }), EBADMSG);
  EXPECT_EQ(metadata->get(key(20)), blocks(20));
}

TEST_F(RocksDb, TellsWhetherALookUpHasPassedTheFilters) {
  Metadata metadata({directory, 8 * mib, Metadata::Mode::create});
  const auto entry = [](std::uint64_t number) { return format::key(Table::index, number); };
  Metadata::Batch batch(metadata);
  for (std::uint64_t number = 0; number < 200'000; number += 2) batch.put(entry(number), "");
  metadata.write(batch);
  flush(metadata);
  std::size_t passed = 0;
  for (std::uint64_t number = 1; number < 200'000; number += 2)
    passed += metadata.probe(entry(number)).passed_filters ? 1 : 0;
  EXPECT_GT(passed, 0);
  EXPECT_LT(passed, 1000);
}

// By itself it would go on once there is room again, beneath a pool that has turned read-only.
TEST_F(RocksDb, StaysStoppedAfterAWriteHasFoundNoSpace) {
  Machine machine(1);
  Metadata metadata({"/metadata", 8 * mib, Metadata::Mode::create, machine.environment(), gib});
  machine.set_plan({.fail_at_io = 0, .failing_io = Machine::Io::file_write, .failure = ENOSPC});
  EXPECT_EQ(errno_of([&] { put(metadata, key(1), "value"); }), ENOSPC);
  EXPECT_NE(errno_of([&] { put(metadata, key(2), "value"); }), 0);
  EXPECT_FALSE(metadata.flushes_on_closing());
}

TEST_F(RocksDb, AVersionThatIsNotSupportedIsRefusedByName) {
  fs::create_directory(scratch / "rocksdb");
  for (const auto& [major, minor, is_supported] : {std::tuple{"7", "7", false},
                                                   {"7", "8", true},
                                                   {"9", "10", true},
                                                   {"10", "8", true},
                                                   {"10", "9", false},
                                                   {"10", "10", false},
                                                   {"11", "0", false}}) {
    write_file(scratch / "rocksdb/version.h",
               std::string("#define ROCKSDB_MAJOR ") + major + "\n#define ROCKSDB_MINOR " + minor + "\n");
    const Outcome outcome = run({"cmake", "-DROCKSDB_INCLUDE_DIRECTORY=" + scratch / "",
                                 "-DROCKSDB_LIBRARY=any", "-P", source_file("cmake/rocksdb.cmake")});
    EXPECT_EQ(outcome.status == 0, is_supported) << outcome.err;
    if (is_supported) continue;
    EXPECT_MENTIONS(outcome.err, std::string(major) + "." + minor + ".");
  }
}

}  // namespace

}  // namespace slade::test
