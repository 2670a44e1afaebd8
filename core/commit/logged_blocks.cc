#include "core/commit/logged_blocks.h"

#include <cstring>
#include <map>

#include "core/base/extents.h"
#include "core/base/log.h"
#include "core/device/transfers.h"
#include "core/io/buffer_pool.h"
#include "core/io/overlay_device.h"
#include "core/io/reactor.h"

namespace slade {

namespace {

using Blocks = std::span<const format::LoggedBlock* const>;

void write_blocks(Blocks blocks, const DeviceSet& devices, Reactor& reactor) {
  const Buffer contents = Buffer::from_heap(blocks.size());
  std::vector<Extent> places;
  for (std::size_t i = 0; i < blocks.size(); ++i) {
    std::memcpy(contents.block(i).data(), blocks[i]->contents.data(), block_bytes);
    append_joined(places, blocks[i]->place);
  }
  reactor.run(write_extents(devices, places, contents.bytes()));
}

// After a failure that has been reported: one bad sector must not cost the blocks around it.
void save_what_can_be(Blocks blocks, const DeviceSet& devices, Reactor& reactor) {
  const auto attempt = [](const auto& step) {
    try {
      step();
    } catch (const Error& error) {
      if (is_lack_of_space(error.code())) throw;
      log::debug("{}", error.what());
    }
  };
  for (std::size_t i = 0; i < blocks.size(); ++i)
    attempt([&] { write_blocks(blocks.subspan(i, 1), devices, reactor); });
  attempt([&] { devices.at(blocks.front()->place.device).sync(); });
}

void strand(Blocks blocks, DeviceSet& devices, Metadata::Batch& batch) {
  const DeviceId place = blocks.front()->place.device;
  DeviceMember member = devices.members()[raw(place)];
  for (const format::LoggedBlock* block : blocks)
    member.record.stranded[block->place.first] = block->contents;
  member.device = lay_blocks_over(member.device, member.record.stranded);
  batch.put_twice(format::Table::device, raw(place), format::encode(member.record));
  devices.set(place, std::move(member));
}

}  // namespace

void finish_logged_commits(LocalCommits& commits, DeviceSet& devices, Reactor& reactor,
                           const std::function<void(const Error&)>& give_up) {
  commits.recover([&](const std::vector<format::LoggedBlock>& blocks, Metadata::Batch& batch) {
    std::map<DeviceId, std::vector<const format::LoggedBlock*>> by_device;
    for (const format::LoggedBlock& block : blocks) by_device[block.place.device].push_back(&block);
    for (const auto& [device, own] : by_device) {
      if (devices.state_of(device) != format::DeviceState::online) {
        strand(own, devices, batch);
        continue;
      }
      try {
        write_blocks(own, devices, reactor);
        devices.at(own.front()->place.device).sync();
      } catch (const Error& error) {
        if (!give_up || is_lack_of_space(error.code())) throw;
        give_up(error);
        save_what_can_be(own, devices, reactor);
      }
    }
  });
}

}  // namespace slade
