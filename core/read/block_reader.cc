#include "core/read/block_reader.h"

#include <algorithm>
#include <array>
#include <cstring>

#include "core/container/resolver.h"
#include "core/read/fast_cache.h"

namespace slade {
namespace {

// A larger read is worth the loading of its containers.
constexpr std::size_t most_hinted_blocks = 32;

Task<> read_into(BlockReader& reader, std::span<const BlockId> ids, std::span<std::byte> into,
                 Marking marking, FrameCopies* frames, ReadFaults& faults) {
  faults = co_await reader.read(ids, into, nullptr, marking, frames);
}

}  // namespace

bool ReadFaults::has(std::size_t index) const {
  return std::find(freed.begin(), freed.end(), index) != freed.end() ||
         std::any_of(damaged.begin(), damaged.end(),
                     [index](const Damage& each) { return each.index == index; });
}

Task<> BlockRead::take_hints(std::span<WantedBlock> blocks, std::span<const std::uint64_t> locators) {
  const std::map<std::uint64_t, LocatorLayout> layouts =
      co_await reader_.containers_.fetch_locators(locators);
  for (WantedBlock& block : blocks) {
    if (const auto layout = layouts.find(format::Locator::number_for(block.id)); layout != layouts.end())
      block.location = layout->second.locate(block.id.slot());
  }
}

Task<> BlockRead::locate(std::vector<WantedBlock>& blocks) {
  using Kind = BlockLocation::Kind;
  if (takes_hints_ && blocks.size() <= most_hinted_blocks) {
    std::vector<std::uint64_t> locators;
    bool is_cold = false;
    for (ContainerId asked{}; const WantedBlock& block : blocks) {
      if (std::exchange(asked, block.id.container()) != block.id.container())
        is_cold = reader_.containers_.prefers_locator(asked);
      const std::uint64_t number = format::Locator::number_for(block.id);
      if (is_cold && std::ranges::count(locators, number) == 0) locators.push_back(number);
    }
    if (!locators.empty()) co_await take_hints(blocks, locators);
  }
  Resolver resolver(reader_.containers_);
  ContainerId noted{};
  for (WantedBlock& block : blocks) {
    if (block.location.is_hint) continue;
    const BlockId named = block.id;
    do {
      const Resolver::Resolved found = co_await resolver.resolve(named);
      block.id = found.id;
      block.location =
          found.container ? found.container->locate(found.id.slot(), block.into, leases_) : BlockLocation();
      if (guest_ != nullptr && found.container &&
          std::exchange(noted, found.id.container()) != found.id.container())
        found.container->note_read(reader_.clock_.now());
    } while (block.location.kind == Kind::forward);
    if (block.location.kind != Kind::on_device && block.location.kind != Kind::copied)
      faults_.freed.push_back(block.index);
  }
  std::erase_if(blocks, [](const WantedBlock& block) { return block.location.kind != Kind::on_device; });
}

Task<> BlockRead::fetch(std::vector<WantedBlock>& blocks) {
  if (blocks.empty()) co_return;
  const bool uses_fast_tier = guest_ != nullptr && guest_->cache.is_enabled();
  if (uses_fast_tier) co_await guest_->cache.read(guest_->first, blocks);

  std::vector<BlockId> newly_damaged;
  std::vector<WantedBlock> misled;
  const NoteDamage note_damage = [&](const WantedBlock& block, std::string cause, bool may_pass) {
    if (block.location.is_hint) return misled.push_back({block.index, block.id, block.into});
    faults_.damaged.push_back({block.index, block.id, std::move(cause), may_pass});
    if (!block.location.is_marked_damaged && (!may_pass || marking_ == Marking::any_failure))
      newly_damaged.push_back(block.id);
  };
  if (frames_ != nullptr) note_frames(blocks);
  const bool has_deltas =
      std::ranges::any_of(blocks, [](const WantedBlock& each) { return each.location.is_delta; });
  Task<> reading = has_deltas ? read_with_deltas(blocks, note_damage, misled)
                              : reader_.devices_.read(blocks, note_damage, frame_bytes());
  co_await reading;
  if (misled.empty()) clear_disproved_marks(blocks);
  if (uses_fast_tier && faults_.damaged.empty() && misled.empty()) guest_->cache.admit(guest_->first, blocks);
  if (!newly_damaged.empty()) co_await reader_.healer_.mark_damaged(newly_damaged);
  if (misled.empty()) co_return;
  takes_hints_ = false;
  co_await locate(misled);
  co_await fetch(misled);
}

void BlockRead::note_frames(std::span<const WantedBlock> blocks) {
  for (const WantedBlock& block : blocks) {
    const Slot slot = block.id.slot();
    frames_->slots[raw(slot)] = block.location.is_packed();
    if (block.location.is_delta) {
      frames_->deltas[slot] = block.location.bases;
    } else {
      frames_->deltas.erase(slot);
    }
  }
}

void BlockRead::clear_disproved_marks(std::span<const WantedBlock> blocks) {
  for (const WantedBlock& block : blocks) {
    if (!block.location.is_marked_damaged) continue;
    const auto is_this = [&](const ReadFaults::Damage& damage) { return damage.id == block.id; };
    if (std::none_of(faults_.damaged.begin(), faults_.damaged.end(), is_this)) {
      reader_.healer_.clear_mark(block.id);
    }
  }
}

Task<ReadFaults> BlockReader::read(std::span<const BlockId> ids, std::span<std::byte> into,
                                   const GuestRead* guest, Marking marking, FrameCopies* frames) {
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
  BlockRead read(*this, guest, marking, frames);
  co_await read.locate(blocks);
  co_await read.fetch(blocks);
  co_return read.faults();
}

ReadFaults BlockReader::read_blocking(Reactor& reactor, std::span<const BlockId> ids,
                                      std::span<std::byte> into, Marking marking, FrameCopies* frames) {
  ReadFaults faults;
  reactor.run(read_into(*this, ids, into, marking, frames, faults));
  return faults;
}

void BlockReader::note_use(std::span<const BlockId> ids) {
  const Clock::Time now = clock_.now();
  ContainerId last{};
  for (const BlockId id : ids) {
    if (id.is_hole() || std::exchange(last, id.container()) == id.container()) continue;
    if (const ContainerPtr container = containers_.find(last)) container->note_read(now);
  }
}

}  // namespace slade
