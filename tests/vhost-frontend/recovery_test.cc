#include <linux/virtio_blk.h>
#include <sys/mman.h>

#include <random>

#include "tests/vhost-frontend/guest_fixture.h"
#include "vhost-frontend/inflight.h"

namespace slade::test {
namespace {

// Each slot is answered once for each write, and the last write to a place is the one that stays.
TEST(VhostRecovery, KillsAndRestartsUnderLoadLoseAndReorderNothing) {
  constexpr std::uint16_t depth = 48;
  constexpr std::size_t blocks_per_queue = 64;
  Daemon daemon;
  const std::string socket = vhost_volume(daemon, "a");
  VhostClient guest(socket, {.queues = 2});
  std::string model(2 * blocks_per_queue * block_bytes, '\0');
  std::mt19937 random(3);
  std::uint64_t content = 1;
  for (int round = 0; round < 8; ++round) {
    for (const std::size_t queue : {0, 1}) {
      for (std::uint16_t slot = 0; slot < depth; ++slot) {
        const std::string data = blocks(content += 8, 1 + random() % 8);
        const std::size_t offset = queue * blocks_per_queue * block_bytes + 512 * (random() % 400);
        submit_write(guest, slot, offset, data, queue);
        model.replace(offset, data.size(), data);
      }
      guest.kick(queue);
    }
    std::array<std::multiset<std::uint16_t>, 2> answered;
    for (int i = 0; i < round * 2; ++i) answered[0].insert(guest.await().slot);
    round % 4 == 3 ? daemon.stop() : daemon.kill();
    daemon.start();
    guest.connect(socket);
    for (const std::size_t queue : {0, 1}) {
      while (answered[queue].size() < depth) answered[queue].insert(guest.await(queue).slot);
      for (std::uint16_t slot = 0; slot < depth; ++slot) ASSERT_EQ(answered[queue].count(slot), 1) << round;
    }
    ASSERT_TRUE(guest.read(0, model.size()) == model) << round;
    // Half of the rounds have their answers wait for commits, so that many are in flight at the kill.
    daemon.ctl({"volume", "set", "a", round % 2 == 0 ? "--write-through" : "--write-back"});
  }
}

TEST(VhostRecovery, AWriteThatAReadHasOvertakenIsNotLostInAKill) {
  Daemon daemon;
  const std::string socket = vhost_volume(daemon, "a");
  daemon.ctl({"volume", "set", "a", "--write-through"});
  VhostClient guest(socket);
  for (std::uint64_t round = 0; round < 4; ++round) {
    const std::string data = blocks(1 + round * 4096, 3072);
    data.copy(&guest.memory()[guest.data_area()], data.size());
    guest.submit(0, {CallType::write, 0, guest.data_area(), 12 * mib});
    guest.submit(1, {CallType::read, 100 * mib / 512, guest.data_area() + 12 * mib, 512});
    guest.kick();
    const std::uint16_t first = guest.await().slot;
    daemon.kill();
    daemon.start();
    guest.connect(socket);
    ASSERT_NE(guest.await().slot, first);
    EXPECT_SAME_BYTES(guest.read(0, data.size()), data);
  }
}

// As if the daemon had died with slots 2 and then 0 in flight, just after it had shown the guest the answer
// to slot 1, and before it took slot 3.
TEST(VhostRecovery, RepeatsWhatWasUnansweredInItsOrderAndNothingElse) {
  using Log = vhost::InflightLog;
  Daemon daemon;
  const std::string socket = vhost_volume(daemon, "a");
  VhostClient guest(socket);
  daemon.kill();
  submit_write(guest, 1, block_bytes, blocks(11));
  submit_write(guest, 2, 0, blocks(12));
  submit_write(guest, 0, 0, blocks(13));
  submit_write(guest, 3, 2 * block_bytes, blocks(14));
  void* const shared =
      mmap(nullptr, block_bytes, PROT_READ | PROT_WRITE, MAP_SHARED, guest.inflight_file(), 0);
  auto* const header = static_cast<Log::Header*>(shared);
  Log log(*header, {reinterpret_cast<Log::Entry*>(header + 1), 16});
  for (const int slot : {1, 2, 0}) log.note_taken(slot * VhostClient::descriptors_per_slot);
  log.note_answering(VhostClient::descriptors_per_slot);
  *reinterpret_cast<vhost::UsedEntry*>(&guest.used() + 1) = {VhostClient::descriptors_per_slot, 1};
  guest.used().index = 1;
  munmap(shared, block_bytes);

  daemon.start();
  guest.connect(socket);
  std::multiset<int> answered;
  while (answered.size() < 4) answered.insert(guest.await().slot);
  EXPECT_EQ(answered, (std::multiset{0, 1, 2, 3}));
  EXPECT_SAME_BYTES(guest.read(0, 3 * block_bytes), blocks(13) + blocks(0) + blocks(14));
}

TEST(VhostRecovery, TheLogsHaveTheRoomThatWasAllocatedWhateverIsHandedBack) {
  vhost::InflightLayout layout{.queues = 2, .queue_size = 128};
  const FileDescriptor exact = vhost::InflightMemory::allocate(layout);
  EXPECT_EQ(errno_of([&] { static_cast<void>(vhost::InflightMemory(layout, exact.get()).log_of(1, 256)); }),
            EINVAL);
  layout.queue_size = 1024;
  const FileDescriptor ample = vhost::InflightMemory::allocate(layout);
  layout.queue_size = 128;
  EXPECT_FALSE(vhost::InflightMemory(layout, ample.get()).log_of(1, 1024).recover(0));
}

TEST(VhostRecovery, AChangeIsNotAnsweredBeforeAnEarlierOneThatItOverlaps) {
  const Daemon daemon;
  VhostClient guest(vhost_volume(daemon, "a"), {.data_bytes = 32 * mib});
  for (std::uint64_t round = 0; round < 5; ++round) {
    const std::string data = blocks(1 + round * 4096, 3072);
    data.copy(&guest.memory()[guest.data_area()], data.size());
    guest.submit(0, {CallType::write, 0, guest.data_area(), 12 * mib});
    guest.submit(1, {CallType::write, 0, guest.data_area(), block_bytes});
    guest.kick();
    EXPECT_EQ(guest.await().slot, 0);
    EXPECT_EQ(guest.await().slot, 1);
  }
}

TEST(VhostRecovery, AGuestHearsOfAResizeEvenIfItWasAway) {
  Daemon daemon;
  const std::string socket = vhost_volume(daemon, "a");
  VhostClient guest(socket);
  guest.await_news();
  daemon.ctl({"volume", "resize", "a", "2G"});
  guest.await_news();
  EXPECT_EQ(guest.size(), 2 * gib);
  guest.write(2 * gib - 512, std::string(512, 'x'));

  daemon.restart();
  daemon.ctl({"volume", "resize", "a", "3G"});
  guest.connect(socket);
  guest.await_news();
  EXPECT_EQ(guest.size(), 3 * gib);
}

TEST(VhostRecovery, AGuestThatWasPausedHearsOfAResizeWhenItGoesOn) {
  const Daemon daemon;
  VhostClient guest(vhost_volume(daemon, "a"));
  guest.await_news();
  guest.tell(vhost::Request::enable_ring, vhost::payload_of(vhost::RingState{0, 0}));
  submit_write(guest, 0, gib, blocks(1));
  guest.kick();
  daemon.ctl({"volume", "resize", "a", "2G"});
  EXPECT_FALSE(guest.reap());
  guest.tell(vhost::Request::enable_ring, vhost::payload_of(vhost::RingState{0, 1}));
  guest.await_news();
  guest.kick();
  EXPECT_EQ(guest.await().status, VIRTIO_BLK_S_OK);
}

TEST(VhostRecovery, ARequestWaitsWhileItsRegionIsReplaced) {
  const Daemon daemon;
  VhostClient guest(vhost_volume(daemon, "a"));
  const std::string region = vhost::payload_of(vhost::RegionsHeader{}) +
                             vhost::payload_of(vhost::Region{gib, block_bytes, 0, guest.data_area()});
  guest.tell(vhost::Request::add_region, region, {guest.memory_file()});
  guest.tell(vhost::Request::remove_region, region);
  blocks(4).copy(&guest.memory()[guest.data_area()], block_bytes);
  guest.submit(0, {CallType::write, 0, gib, block_bytes});
  guest.kick();
  guest.await_fault();
  guest.tell(vhost::Request::add_region, region, {guest.memory_file()});
  EXPECT_EQ(guest.await().status, VIRTIO_BLK_S_OK);
  EXPECT_SAME_BYTES(guest.read(0, block_bytes), blocks(4));
}

}  // namespace
}  // namespace slade::test
