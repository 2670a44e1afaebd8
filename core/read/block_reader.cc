#include "core/read/block_reader.h"

#include <algorithm>
#include <cstring>

#include "core/io/reactor.h"
#include "core/read/device_reads.h"
#include "core/read/fast_cache.h"
#include "core/store/upkeep.h"

namespace slade {
namespace {

using Kind = Container::Location::Kind;

struct Plan {
  std::vector<WantedBlock> wanted;
  std::vector<Lease> leases;
  ReadFaults faults;
};

// Fills in the holes and the blocks that are still in memory, and finds the others.
Task<> locate(Store& store, std::span<const BlockId> ids, std::span<std::byte> into, bool is_guest,
              Plan& plan) {
  plan.wanted.reserve(ids.size());
  std::array<ContainerPtr, 2> last;  // named by the map, and by a forward
  for (std::size_t index = 0; index < ids.size(); ++index) {
    WantedBlock block{index, ids[index], {}};
    if (block.id.is_hole()) {
      std::memset(block.in(into).data(), 0, block_bytes);
      continue;
    }
    for (ContainerPtr& container : last) {
      if (!container || container->id() != block.id.container()) {
        container = co_await store.containers.fetch(block.id.container());
        if (is_guest) container->note_read(store.clock->now());
      }
      block.location = container->locate(block.id.slot(), block.in(into), plan.leases);
      if (block.location.kind != Kind::forward) break;
      block.id = block.location.target;
    }
    if (block.location.kind == Kind::on_device) {
      plan.wanted.push_back(std::move(block));
    } else if (block.location.kind != Kind::copied) {
      plan.faults.freed.push_back(index);
    }
  }
}

Task<> read_into(Store& store, std::span<const BlockId> ids, std::span<std::byte> into, Marking marking,
                 ReadFaults& faults) {
  faults = co_await read_blocks(store, ids, into, nullptr, marking);
}

void clear_disproved_marks(Store& store, const Plan& plan) {
  for (const WantedBlock& block : plan.wanted) {
    if (!block.location.is_marked_damaged || store.journal.failure()) continue;
    const auto is_this = [&](const ReadFaults::Damage& damage) { return damage.id == block.id; };
    if (std::none_of(plan.faults.damaged.begin(), plan.faults.damaged.end(), is_this)) {
      store.journal.begin()->verdicts.push_back({block.id, false});
    }
  }
}

}  // namespace

Task<ReadFaults> read_blocks(Store& store, std::span<const BlockId> ids, std::span<std::byte> into,
                             const GuestRead* guest, Marking marking) {
  Plan plan;
  co_await locate(store, ids, into, guest != nullptr, plan);
  const bool uses_cache = guest != nullptr && store.devices.has_fast_tier();
  if (uses_cache) co_await guest->cache.read(guest->first, plan.wanted, into);

  std::vector<BlockId> newly_damaged;
  const NoteDamage note_damage = [&](const WantedBlock& block, std::string cause, bool may_pass) {
    plan.faults.damaged.push_back({block.index, block.id, std::move(cause), may_pass});
    if (!block.location.is_marked_damaged && (!may_pass || marking == Marking::any_failure))
      newly_damaged.push_back(block.id);
  };
  co_await read_from_devices(store, plan.wanted, into, note_damage);
  plan.leases.clear();
  clear_disproved_marks(store, plan);

  if (uses_cache && plan.faults.damaged.empty()) guest->cache.admit(guest->first, plan.wanted, into);
  if (!newly_damaged.empty()) co_await mark_damaged(store, newly_damaged);
  co_return std::move(plan.faults);
}

ReadFaults read_blocks_blocking(Store& store, Reactor& reactor, std::span<const BlockId> ids,
                                std::span<std::byte> into, Marking marking) {
  ReadFaults faults;
  reactor.run(read_into(store, ids, into, marking, faults));
  return faults;
}

}  // namespace slade
