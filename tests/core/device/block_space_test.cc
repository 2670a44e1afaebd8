#include "core/device/block_space.h"

#include <gtest/gtest.h>

#include "core/format/label.h"
#include "core/io/buffer_pool.h"
#include "core/io/reactor.h"
#include "tests/simulator/machine.h"
#include "tests/support/basics.h"

namespace slade::test {
namespace {

class Reserving : public testing::Test {
 protected:
  static constexpr std::uint64_t capacity_blocks = 100;
  static constexpr std::array anywhere{Placement{}};

  std::shared_ptr<Device> open_device() {
    std::shared_ptr<Device> device =
        machine.device_opener()->open("/simulated/disk", DeviceOpener::IfMissing::create);
    device->extend(mib);
    return device;
  }

  ScratchDirectory scratch;
  Machine machine{1};
  Metadata metadata{{scratch / "metadata", 8 * mib, Metadata::Mode::create}};
  DeviceSet devices{{.members = {{open_device(), {}, capacity_blocks}}}};
  SpaceAllocator allocator{metadata, {{capacity_blocks + format::label_blocks, capacity_blocks}}};
  StorageStatus status;
  Headroom headroom{scratch / "", machine.disk_space(), status};
  FailureState failure;
  BlockingPool blocking{1};
  BlockSpace space{{devices, allocator, headroom, failure, blocking}};
};

TEST_F(Reserving, WhatIsNotHandedOverIsFreeAgain) {
  {
    Reservation reserved = space.reserve_all(10, anywhere);
    const Extent first = reserved.hand_over_block();
    reserved.add(space.reserve(5, {}));
    EXPECT_TRUE(first.is_followed_by(reserved.hand_over_block()));
    EXPECT_EQ(reserved.blocks(), 13);
    EXPECT_EQ(space.free_blocks({}), capacity_blocks - 15);
  }
  EXPECT_EQ(space.free_blocks({}), capacity_blocks - 2);
  EXPECT_FALSE(space.reserve_all(capacity_blocks, anywhere));
  EXPECT_EQ(space.free_blocks({}), capacity_blocks - 2);
}

TEST_F(Reserving, AWriteUnderWayCountsAgainstTheRoomThatIsLeft) {
  machine.limit_file_system(8 * mib);
  const std::uint64_t room = space.room_for_recovery() / block_bytes;
  const auto nothing = [] {};
  EXPECT_TRUE(space.write_if_room(room - 10, [&] {
    EXPECT_FALSE(space.write_if_room(11, nothing));
    EXPECT_TRUE(space.write_if_room(10, nothing));
  }));
  EXPECT_TRUE(space.write_if_room(room, nothing));
}

TEST_F(Reserving, FreedSpaceWaitsForItsLastReader) {
  auto reader = std::make_shared<int>();
  space.free_when_unread(std::array{FreedSpace{space.reserve_all(10, anywhere).hand_over(), reader}});
  EXPECT_TRUE(space.has_space_on_its_way());
  EXPECT_EQ(space.free_blocks({}), capacity_blocks - 10);
  reader.reset();
  space.free_when_unread({});
  EXPECT_FALSE(space.has_space_on_its_way());
  EXPECT_EQ(space.free_blocks({}), capacity_blocks);
  EXPECT_EQ(space.freed_blocks(), 10);
}

TEST_F(Reserving, OnlyAFailedWriteOfNeededDataStopsThePool) {
  machine.set_plan({.fail_at_io = 0, .failing_io = Machine::Io::device_write, .failure_lasts = true});
  const Reservation place = space.reserve_all(1, anywhere);
  const Buffer block = Buffer::from_heap(1);
  for (const BlockSpace::Data data : {BlockSpace::Data::disposable, BlockSpace::Data::needed}) {
    EXPECT_MENTIONS(failure_of([&] { Reactor().run(space.write(place.extents(), block.bytes(), data)); }),
                    "/simulated/disk");
    EXPECT_EQ(failure.has_failed(), data == BlockSpace::Data::needed);
  }
}

}  // namespace

}  // namespace slade::test
