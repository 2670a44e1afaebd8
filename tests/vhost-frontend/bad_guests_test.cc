#include <linux/virtio_blk.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

#include <thread>

#include "tests/vhost-frontend/guest_fixture.h"

namespace slade::test {
namespace {

class BadGuest : public testing::Test {
 protected:
  void TearDown() override {
    neighbour_.write(0, blocks(77));
    EXPECT_SAME_BYTES(neighbour_.read(0, block_bytes), blocks(77));
  }

  Daemon daemon_;
  const std::string socket_ = vhost_volume(daemon_, "a");
  VhostClient neighbour_{vhost_volume(daemon_, "b")};
};

TEST_F(BadGuest, ABrokenRingStopsOnlyItsOwnDisk) {
  using vhost::Descriptor;
  using Table = std::span<Descriptor>;
  const std::vector<std::pair<std::string, std::function<void(VhostClient&, Table)>>> faults{
      {"form a loop", [](VhostClient&, Table table) { table[1].next = 0; }},
      {"beyond its table", [](VhostClient&, Table table) { table[1].next = VhostClient::queue_size; }},
      {"outside the memory",
       [](VhostClient& guest, Table table) { table[1].address = guest.memory().size() - 1; }},
      {"0xffffffffffffff00 is outside",
       [](VhostClient&, Table table) { table[1].address = UINT64_MAX - 255; }},
      {"is nested",
       [](VhostClient&, Table table) {
         table[0] = {0, 16, Descriptor::is_indirect};
       }},
      {"after a writable one", [](VhostClient&, Table table) { table[0].flags |= Descriptor::is_writable; }},
      {"no place for its status", [](VhostClient&, Table table) { table[1].flags = 0; }},
      {"requests in a queue of",
       [](VhostClient& guest, Table) { guest.available().index = VhostClient::queue_size + 1; }},
      {"starts at descriptor", [](VhostClient& guest, Table) { (&guest.available())[1].flags = 999; }}};
  for (const auto& [complaint, spoil] : faults) {
    VhostClient guest(VhostClient::Options{});
    submit_write(guest, 0, 0, blocks(1));
    spoil(guest, guest.descriptors());
    guest.connect(socket_);
    guest.await_fault();
    EXPECT_MENTIONS(daemon_.log(), complaint);
    EXPECT_MENTIONS(daemon_.try_ctl({"status"}).out, complaint);
    EXPECT_FALSE(guest.reap());
  }
  EXPECT_SAME_BYTES(VhostClient(socket_).read(0, block_bytes), blocks(0));
  EXPECT_EQ(daemon_.try_ctl({"status"}).out.find("has stopped"), std::string::npos);
}

TEST_F(BadGuest, MemoryThatShrinksStoresNothing) {
  Client(daemon_.uri("a")).write(0, blocks(9));
  for (const CallType type : {CallType::write, CallType::read}) {
    VhostClient guest(socket_);
    ASSERT_EQ(ftruncate(guest.memory_file(), static_cast<off_t>(guest.data_area())), 0);
    guest.submit(0, {type, 0, guest.memory().size() - block_bytes, block_bytes});
    guest.kick();
    guest.await_fault();
    EXPECT_FALSE(guest.reap());
  }
  EXPECT_MENTIONS(daemon_.log(), "has shrunk");
  EXPECT_SAME_BYTES(VhostClient(socket_).read(0, block_bytes), blocks(9));
}

TEST_F(BadGuest, RingsAndLogsThatVanishStopOnlyItsOwnDisk) {
  for (const auto file : {&VhostClient::memory_file, &VhostClient::inflight_file}) {
    VhostClient guest(socket_);
    ASSERT_EQ(ftruncate((guest.*file)(), 0), 0);
    if (file == &VhostClient::inflight_file) guest.submit(0, {CallType::flush});
    eventfd_write(guest.kick_file(), 1);
    guest.await_fault();
  }
}

// The neighbour then writes both of the contents that the buffer has had, and must get its own bytes back.
TEST_F(BadGuest, BuffersThatChangeDuringAWriteCannotPoisonAFingerprint) {
  VhostClient guest(socket_);
  for (std::uint64_t round = 0; round < 60; ++round) {
    const std::array contents{blocks(1000 + 32 * round, 16), blocks(1016 + 32 * round, 16)};
    {
      const std::jthread scribbler([&](const std::stop_token& stop) {
        for (std::size_t i = 0; !stop.stop_requested(); ++i)
          contents[i % 2].copy(&guest.memory()[guest.data_area()], contents[0].size());
      });
      for (std::uint64_t i = 0; i < 8; ++i)
        EXPECT_EQ(guest.call({CallType::write, (round * 8 + i) * 128, guest.data_area(), 64 * kib}), 0);
    }
    neighbour_.write(round * mib, contents[0] + contents[1]);
    EXPECT_SAME_BYTES(neighbour_.read(round * mib, 128 * kib), contents[0] + contents[1]);
  }
  EXPECT_EQ(daemon_.try_ctl({"scrub", "--rate", "0"}).status, 0);
}

TEST_F(BadGuest, ABadMessageIsRefusedAndTheDiskGoesOn) {
  using vhost::payload_of;
  using vhost::Request;
  VhostClient guest(socket_);
  const auto refuses = [&](Request request, const std::string& payload, const std::vector<int>& files = {}) {
    return errno_of([&] { guest.tell(request, payload, files); }) == EINVAL;
  };
  const auto refuses_region = [&](const vhost::Region& region, int file) {
    return refuses(Request::add_region, payload_of(vhost::RegionsHeader{}) + payload_of(region), {file});
  };
  EXPECT_TRUE(refuses(Request{77}, ""));
  EXPECT_TRUE(refuses(Request::set_ring_size, "x"));
  for (const vhost::RingState state : {vhost::RingState{0, 0}, {0, 100}, {0, 2048}, {256, 128}})
    EXPECT_TRUE(refuses(Request::set_ring_size, payload_of(state)));
  for (const vhost::Feature feature : {vhost::Feature::logs_writes, vhost::Feature::packed_ring})
    EXPECT_TRUE(refuses(Request::set_features, payload_of(vhost::mask_of({feature}))));
  EXPECT_TRUE(refuses(Request::set_ring_call, payload_of(std::uint64_t{0})));
  EXPECT_TRUE(refuses(Request::set_ring_call, payload_of(std::uint64_t{0}), {guest.memory_file()}));
  EXPECT_TRUE(refuses_region({4096, 4096, 0, 0}, guest.memory_file())) << "it overlaps";
  EXPECT_TRUE(refuses_region({gib, gib, 0, 0}, guest.memory_file())) << "the file is shorter";
  EXPECT_TRUE(refuses_region({UINT64_MAX - 9, 4096, 0, 0}, guest.memory_file()));
  EXPECT_TRUE(refuses_region({gib, 4096, 0, 0}, guest.kick_file()));
  EXPECT_TRUE(refuses(Request::set_inflight, payload_of(vhost::InflightLayout{64, 0, 1, 256}),
                      {guest.memory_file()}));
  guest.write(0, blocks(3));

  const std::string nonsense(64, 'x');
  send(guest.socket(), nonsense.data(), nonsense.size(), MSG_NOSIGNAL);
  wait_until("the end of the connection", [&] { return daemon_.stat("connections", "a") == 0; });
}

TEST_F(BadGuest, HalfAMessageDoesNotHoldUpAStop) {
  VhostClient guest(socket_);
  send(guest.socket(), "\1\0", 2, MSG_NOSIGNAL);
  daemon_.restart();
  neighbour_.connect(start_vhost(daemon_, "b"));
}

}  // namespace
}  // namespace slade::test
