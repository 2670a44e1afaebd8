#include <endian.h>

#include "core/io/files.h"
#include "replication/receiver.h"
#include "replication/sender.h"
#include "tests/support/live_engine.h"
#include "tests/support/two_pools.h"

namespace slade::test {
namespace {

class Streams : public TwoPools, public testing::WithParamInterface<std::string> {
 protected:
  Streams() {
    write(source, 0, text_blocks(1, 600) + text_blocks(1, 10));
    snapshot("v@a");
    write(source, 590, blocks(1000, 300));
    Client(source.uri("v")).zero(block_bytes, 20 * block_bytes);
    source.ctl({"volume", "resize", "v", std::to_string(800 * block_bytes + 512)});
    snapshot("v@b");
    source.ctl({"send", "v@a", whole, "--format", GetParam()});
    source.ctl({"send", "v@b", changes, "--since", "a", "--format", GetParam()});
  }

  const std::string whole = source.path("whole");
  const std::string changes = source.path("changes");
};

INSTANTIATE_TEST_SUITE_P(Formats, Streams, testing::Values("slade", "rbd-diff"),
                         [](const auto& each) { return each.param.substr(0, each.param.find('-')); });

TEST_P(Streams, GoThroughFilesAndPipes) {
  target.ctl({"receive", "v", whole});
  const std::string pipeline =
      R"("$0" --pool "$1" send v@b - --since a --format "$3" | "$0" --pool "$2" receive v -)";
  EXPECT_EQ(run({"sh", "-c", pipeline, program("sladectl"), source.pool(), target.pool(), GetParam()}).out,
            "Received v@b.\n");
  for (const char* name : {"v", "v@a", "v@b"}) expect_equal(name);
  EXPECT_EQ(errno_of([&] { write(target, 0, blocks(9)); }), EPERM);
  // What the shrink cut off must not come back.
  for (const Daemon* daemon : {&source, &target}) {
    daemon->ctl({"volume", "set", "v", "--writable"});
    daemon->ctl({"volume", "resize", "v", "32M"});
  }
  expect_equal("v");
  expect_sound_target();
}

TEST_P(Streams, ChangeNothingIfCutShortOrDoubled) {
  target.ctl({"receive", "v", whole});
  const std::string bytes = read_file(changes);
  for (const std::size_t length : {std::size_t{20}, bytes.size() / 2, bytes.size() - 1}) {
    write_file(changes, bytes.substr(0, length));
    EXPECT_MENTIONS(refusal(target, {"receive", "v", changes}), "cut short");
  }
  write_file(changes, bytes + bytes);
  EXPECT_MENTIONS(refusal(target, {"receive", "v", changes}), "more follows");
  wait_until("its blocks are gone",
             [&] { return target.stat("dead_map_pages") == 0 && target.stat("stored_blocks") <= 610; });
}

TEST_P(Streams, ChangeNothingOnTheWrongBase) {
  EXPECT_MENTIONS(refusal(target, {"receive", "v", changes}), "since v@a, which the target does not have");
  target.ctl({"receive", "v", whole});
  EXPECT_MENTIONS(refusal(target, {"receive", "v", whole}), "already has");
  target.ctl({"volume", "set", "v", "--writable"});
  write(target, 0, blocks(77));
  EXPECT_MENTIONS(refusal(target, {"receive", "v", changes}), "diverged");
}

using SladeStream = TwoPools;

TEST_F(SladeStream, NoticesAnyChangedByteAndABaseThatOnlyHasTheName) {
  const std::string file = source.path("stream");
  write(source, 0, text_blocks(1, 300));
  snapshot("v@a");
  source.ctl({"send", "v@a", file});
  const std::string bytes = read_file(file);
  for (const std::size_t at : {std::size_t{16}, std::size_t{30}, std::size_t{200}, bytes.size() / 2,
                               bytes.size() - 10, bytes.size() - 1}) {
    std::string damaged = bytes;
    damaged[at] ^= 1;
    write_file(file, damaged);
    EXPECT_MENTIONS(refusal(target, {"receive", "v", file}), file);
  }
  target.volume("v", "32M");
  target.ctl({"volume", "snapshot", "v@a"});
  snapshot("v@b");
  source.ctl({"--yes", "send", "v@b", file, "--since", "a"});
  EXPECT_MENTIONS(refusal(target, {"receive", "v", file}), "is another one");
}

TEST_F(SladeStream, SeedsAReplicaThatReplicateThenUpdates) {
  write(source, 0, blocks(1, 300));
  snapshot("v@a");
  source.ctl({"send", "v@a", source.path("seed")});
  target.ctl({"receive", "v", source.path("seed"), "--domain", "tenant"});
  write(source, 0, blocks(900));
  EXPECT_EQ(replicate("v").at("changed_bytes"), block_bytes);
  expect_equal("v");
  EXPECT_MENTIONS(source.try_ctl({"--yes", "send", "v@a", target.pool() + "/data.img"}).err,
                  "will not write");
}

std::string rbd_record(char tag, std::initializer_list<std::uint64_t> numbers) {
  std::string record(1, tag);
  for (const std::uint64_t number : numbers) {
    const std::uint64_t little = htole64(number);
    record.append(reinterpret_cast<const char*>(&little), sizeof little);
  }
  return record;
}

using RbdDiff = TwoPools;

TEST_F(RbdDiff, TakesRecordsOfAnyAlignmentAndOrderButNoneBeyondItsEnd) {
  const std::string file = source.path("diff");
  const std::string start = "rbd diff v1\n" + rbd_record('s', {16384});
  for (const std::string& bad :
       {rbd_record('w', {16383, 2}) + "xy", rbd_record('z', {1, UINT64_MAX}), rbd_record('q', {})}) {
    write_file(file, start + bad + "e");
    refusal(target, {"receive", "v", file});
  }
  write_file(file, start + rbd_record('w', {9000, 3}) + "end" + rbd_record('w', {4094, 5}) + "start" +
                       rbd_record('z', {4095, 2}) + "e");
  target.ctl({"receive", "v@named", file});
  std::string expected(16384, '\0');
  expected.replace(4094, 5, std::string("s\0\0rt", 5)).replace(9000, 3, "end");
  EXPECT_SAME_BYTES(contents_of(target, "v@named"), expected);
}

TEST(Receiver, BelievesNoFingerprint) {
  LiveEngine engine;
  BackgroundWork background(engine.pool, {post::Schedule::manual});
  engine.write("v", 0, blocks(1, 2));
  engine.pool.catalog().snapshot({"v"}, "s");
  replication::Sender sender(background.replication_parts(), "v@s", std::nullopt);
  format::Shipment shipment = sender.shipment();
  shipment.volume = "copy";
  replication::Receiver receiver(background.replication_parts(), shipment, false);
  EXPECT_EQ(receiver.offer(sender.next(true)), std::vector<bool>(2, true));
  EXPECT_MENTIONS(failure_of([&] {
                    receiver.deliver(sender.read(std::array{BlockNumber{1}, BlockNumber{0}}));
                  }),
                  "does not have its fingerprint");
}

}  // namespace
}  // namespace slade::test
