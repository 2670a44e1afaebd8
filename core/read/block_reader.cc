#include "core/read/block_reader.h"

#include <algorithm>
#include <array>
#include <cstring>

#include "core/read/device_reads.h"
#include "core/read/fast_cache.h"
#include "core/read/upkeep.h"

namespace slade {
namespace {

Task<> read_into(Store& store, std::span<const BlockId> ids, std::span<std::byte> into, Marking marking,
                 ReadFaults& faults) {
  faults = co_await read_blocks(store, ids, into, nullptr, marking);
}

}  // namespace

bool ReadFaults::has(std::size_t index) const {
  return std::find(freed.begin(), freed.end(), index) != freed.end() ||
         std::any_of(damaged.begin(), damaged.end(),
                     [index](const Damage& each) { return each.index == index; });
}

Task<> BlockRead::locate(std::vector<WantedBlock>& blocks) {
  using Kind = Container::Location::Kind;
  std::array<ContainerPtr, 2> last;  // named by the map, and by a forward
  for (WantedBlock& block : blocks) {
    for (ContainerPtr& container : last) {
      if (!container || container->id() != block.id.container()) {
        container = co_await store_.containers.fetch(block.id.container());
        if (guest_ != nullptr) container->note_read(store_.clock->now());
      }
      block.location = container->locate(block.id.slot(), block.into, leases_);
      if (block.location.kind != Kind::forward) break;
      block.id = block.location.target;
    }
    if (block.location.kind != Kind::on_device && block.location.kind != Kind::copied)
      faults.freed.push_back(block.index);
  }
  std::erase_if(blocks, [](const WantedBlock& block) { return block.location.kind != Kind::on_device; });
}

Task<> BlockRead::fetch(std::vector<WantedBlock>& blocks) {
  if (blocks.empty()) co_return;
  const bool uses_fast_tier = guest_ != nullptr && guest_->cache.is_enabled();
  if (uses_fast_tier) co_await guest_->cache.read(guest_->first, blocks);

  std::vector<BlockId> newly_damaged;
  const NoteDamage note_damage = [&](const WantedBlock& block, std::string cause, bool may_pass) {
    faults.damaged.push_back({block.index, block.id, std::move(cause), may_pass});
    if (!block.location.is_marked_damaged && (!may_pass || marking_ == Marking::any_failure))
      newly_damaged.push_back(block.id);
  };
  co_await read_from_devices(store_, blocks, note_damage);
  clear_disproved_marks(blocks);
  if (uses_fast_tier && faults.damaged.empty()) guest_->cache.admit(guest_->first, blocks);
  if (!newly_damaged.empty()) co_await mark_damaged(store_, newly_damaged);
}

void BlockRead::clear_disproved_marks(std::span<const WantedBlock> blocks) {
  for (const WantedBlock& block : blocks) {
    if (!block.location.is_marked_damaged || store_.journal.failure()) continue;
    const auto is_this = [&](const ReadFaults::Damage& damage) { return damage.id == block.id; };
    if (std::none_of(faults.damaged.begin(), faults.damaged.end(), is_this)) {
      store_.journal.begin()->verdicts.push_back({block.id, false});
    }
  }
}

Task<ReadFaults> read_blocks(Store& store, std::span<const BlockId> ids, std::span<std::byte> into,
                             const GuestRead* guest, Marking marking) {
  std::vector<WantedBlock> blocks;
  blocks.reserve(ids.size());
  for (std::size_t index = 0; index < ids.size(); ++index) {
    const std::span<std::byte> block = into.subspan(index * block_bytes, block_bytes);
    if (ids[index].is_hole()) {
      std::memset(block.data(), 0, block_bytes);
    } else {
      blocks.push_back({index, ids[index], block});
    }
  }
  BlockRead read(store, guest, marking);
  co_await read.locate(blocks);
  co_await read.fetch(blocks);
  co_return std::move(read.faults);
}

ReadFaults read_blocks_blocking(Store& store, Reactor& reactor, std::span<const BlockId> ids,
                                std::span<std::byte> into, Marking marking) {
  ReadFaults faults;
  reactor.run(read_into(store, ids, into, marking, faults));
  return faults;
}

}  // namespace slade
