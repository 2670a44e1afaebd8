#include <linux/virtio_blk.h>
#include <sys/eventfd.h>

#include <random>

#include "core/io/files.h"
#include "tests/vhost-frontend/guest_fixture.h"

namespace slade::test {
namespace {

TEST(VhostRequests, MatchAModelAtAnySectorWithEveryKindOfRing) {
  const Daemon daemon;
  const std::string socket = vhost_volume(daemon, "a", "12M");
  std::string model(12 * mib, '\0');
  std::mt19937 random(1);
  for (const unsigned kind : {0, 1, 2, 3}) {
    VhostClient guest(socket, {.queues = 3,
                               .has_event_index = kind % 2 == 0,
                               .has_indirect_descriptors = kind >= 2,
                               .keeps_inflight = kind != 1,
                               .adds_regions = kind == 1});
    EXPECT_EQ(guest.size(), model.size());
    for (int step = 0; step < 300; ++step) {
      const std::size_t length = 512 * (1 + random() % (step % 100 == 0 ? 20'000 : 40));
      const std::size_t offset = 512 * (random() % ((model.size() - length) / 512 + 1));
      if (step % 3 == 0) {
        const std::string data = blocks(1 + random() % 50, length / block_bytes + 1).substr(0, length);
        guest.write(offset, data, random() % 3);
        model.replace(offset, length, data);
      } else if (step % 10 == 1) {
        EXPECT_EQ(guest.clear(CallType::zero, offset, length, random() % 2), VIRTIO_BLK_S_OK);
        model.replace(offset, length, length, '\0');
      } else {
        EXPECT_SAME_BYTES(guest.read(offset, length, random() % 3), model.substr(offset, length));
      }
    }
    EXPECT_SAME_BYTES(guest.read(512, model.size() - 512), model.substr(512));
  }
  EXPECT_SAME_BYTES(Client(daemon.uri("a")).read(0, model.size()), model);
}

TEST(VhostRequests, GoOnWhenTheRingsIndexesWrap) {
  const Daemon daemon;
  VhostClient guest(vhost_volume(daemon, "a"));
  for (int round = 0; round < 1100; ++round) {
    for (std::uint16_t slot = 0; slot < 64; ++slot)
      guest.submit(slot, {CallType::read, slot, guest.data_area(), 512});
    guest.kick();
    for (int slot = 0; slot < 64; ++slot) ASSERT_EQ(guest.await().written, 513);
  }
  EXPECT_FALSE(guest.reap());
}

TEST(VhostRequests, NeedNoParticularDescriptorsForTheirParts) {
  const Daemon daemon;
  VhostClient guest(vhost_volume(daemon, "a"));
  const std::uint64_t area = guest.data_area();
  const std::string request = vhost::payload_of(virtio_blk_outhdr{VIRTIO_BLK_T_OUT, 0, 8}) + blocks(5);
  request.copy(&guest.memory()[area + 1], request.size());
  const std::span<vhost::Descriptor> table = guest.descriptors();
  table[0] = {area + 1, 7, vhost::Descriptor::has_next, 200};
  table[200] = {area + 8, static_cast<std::uint32_t>(request.size() - 7), vhost::Descriptor::has_next, 9};
  table[9] = {area, 1, vhost::Descriptor::is_writable};
  guest.memory()[area] = '?';
  guest.offer(0);
  guest.kick();
  guest.await();
  EXPECT_EQ(guest.memory()[area], VIRTIO_BLK_S_OK);
  EXPECT_SAME_BYTES(guest.read(block_bytes, block_bytes), blocks(5));
}

TEST(VhostRequests, ADiscardFreesBlocks) {
  const Daemon daemon;
  VhostClient guest(vhost_volume(daemon, "a"));
  guest.write(0, blocks(1, 64));
  EXPECT_EQ(guest.clear(CallType::discard, 0, 48 * block_bytes), VIRTIO_BLK_S_OK);
  EXPECT_EQ(daemon.stat("logical_blocks", "a"), 16);
}

TEST(VhostRequests, ThoseThatMakeNoSenseFailAlone) {
  const Daemon daemon;
  VhostClient guest(vhost_volume(daemon, "a"), {.data_bytes = 66 * mib});
  const std::uint64_t area = guest.data_area();
  for (const CallType type : {CallType::read, CallType::write}) {
    EXPECT_EQ(guest.call({type, gib / 512 - 1, area, 1024}), VIRTIO_BLK_S_IOERR);
    EXPECT_EQ(guest.call({type, std::uint64_t{1} << 55, area, 512}), VIRTIO_BLK_S_IOERR) << "it wraps to 0";
    EXPECT_EQ(guest.call({type, 0, area, 100}), VIRTIO_BLK_S_IOERR);
    EXPECT_EQ(guest.call({type, 0, area, 65 * mib}), VIRTIO_BLK_S_IOERR);
    EXPECT_EQ(guest.call({type, 0, area, 0}), VIRTIO_BLK_S_OK);
  }
  EXPECT_EQ(guest.call({CallType{99}}), VIRTIO_BLK_S_UNSUPP);
  EXPECT_EQ(guest.call({CallType::discard, 0, area, 32}), VIRTIO_BLK_S_UNSUPP);
  EXPECT_EQ(guest.clear(CallType::discard, 0, 512, 1), VIRTIO_BLK_S_UNSUPP);
  EXPECT_EQ(guest.clear(CallType::zero, gib, 512), VIRTIO_BLK_S_IOERR);
  EXPECT_SAME_BYTES(guest.read(0, block_bytes), blocks(0));
}

TEST(VhostRequests, AFullPoolGivesErrorsAndKeepsWhatItHas) {
  const Daemon daemon({"capacity=64M"});
  VhostClient guest(vhost_volume(daemon, "a"));
  const auto fill = [&] {
    for (std::uint64_t at = 0; at < 200; ++at) guest.write(at * mib, blocks(1 + at * 256, 256));
  };
  EXPECT_EQ(errno_of(fill), EIO);
  EXPECT_SAME_BYTES(guest.read(0, mib), blocks(1, 256));
}

TEST(VhostRequests, AFlushAndTheWritesOfADriverWithoutOneSurviveACrashOfTheHost) {
  for (const bool can_flush : {true, false}) {
    Daemon daemon;
    VhostClient guest(vhost_volume(daemon, "a"), {.can_flush = can_flush});
    guest.write(0, blocks(1, 8));
    if (can_flush) {
      EXPECT_EQ(guest.call({CallType::flush}), VIRTIO_BLK_S_OK);
    }
    daemon.crash();
    daemon.start();
    EXPECT_SAME_BYTES(Client(daemon.uri("a")).read(0, 8 * block_bytes), blocks(1, 8));
  }
}

TEST(VhostRequests, InterruptOnlyAGuestThatAsks) {
  const Daemon daemon;
  const std::string socket = vhost_volume(daemon, "a");
  for (const bool has_event_index : {true, false}) {
    VhostClient guest(socket, {.has_event_index = has_event_index});
    guest.write(0, blocks(1));
    guest.available().flags = vhost::RingHeader::wants_no_events;
    const auto count_interrupts = [&] {
      // This waits for all that is under way.
      guest.ask(vhost::Request::get_ring_base, vhost::payload_of(vhost::RingState{}));
      eventfd_t count = 0;
      eventfd_read(guest.call_file(), &count);
      return count;
    };
    count_interrupts();
    guest.tell(vhost::Request::set_ring_kick, vhost::payload_of(std::uint64_t{0}), {guest.kick_file()});
    for (int i = 0; i < 20; ++i) {
      guest.submit(0, {CallType::read, 0, guest.data_area(), 512});
      guest.kick();
      wait_until("an answer", [&] { return guest.reap().has_value(); });
    }
    EXPECT_LE(count_interrupts(), 2) << "one at the start, and one that was asked for earlier";
  }
}

TEST(VhostRequests, ABusyDeviceWantsNoKicksAndKeepsToTheVolumesLimit) {
  const Daemon daemon;
  const std::string socket = vhost_volume(daemon, "a");
  daemon.ctl({"volume", "set", "a", "--iops", "1"});
  for (const bool has_event_index : {true, false}) {
    VhostClient guest(socket, {.has_event_index = has_event_index});
    const VhostClient::Call read{CallType::read, 0, guest.data_area(), 512};
    for (std::uint16_t slot = 0; slot < 60; ++slot) guest.submit(slot, read);
    guest.kick();
    guest.await();
    guest.submit(60, read);
    EXPECT_FALSE(guest.kick());
    const auto taken = guest.ask(vhost::Request::get_ring_base, vhost::payload_of(vhost::RingState{}));
    EXPECT_LT(taken.part<vhost::RingState>().number, 60)
        << "a stop does not wait for what the limit holds back";
    EXPECT_EQ(taken.part<vhost::RingState>().number, guest.used().index);
  }
}

}  // namespace
}  // namespace slade::test
