#include "core/read/upkeep.h"

#include <absl/cleanup/cleanup.h>

#include "core/base/log.h"

namespace slade {

Task<> mark_damaged(Store& store, std::span<const BlockId> ids) {
  if (store.journal.failure()) co_return;
  {
    const Journal::Entry entry = store.journal.begin();
    for (const BlockId id : ids) entry->verdicts.push_back({id, true});
  }
  try {
    co_await store.journal.commit();
  } catch (const Error&) {
    // A read-only pool deduplicates nothing, and the next run will find the damage again.
  }
}

Task<> heal(Store& store, BlockId id, std::span<std::byte> contents) {
  store.journal.require_writable();
  if (store.headroom.find_shortage())
    throw Error(ENOSPC, "the file system is too full to heal a damaged block");
  const std::function<void()> refill = [&store] { store.space.refill(); };
  co_await store.blocking.run(refill);
  std::vector<Extent> space = store.space.allocate(1, format::Tier::capacity);
  if (space.empty()) space = store.space.allocate(1, format::Tier::fast);
  if (space.empty()) throw Error(ENOSPC, "the pool is too full to heal a damaged block");
  const Extent place = space.front();
  iovec piece{contents.data(), block_bytes};
  try {
    co_await store.devices.at(place.device).write(place.first * block_bytes, {&piece, 1});
  } catch (const Error& error) {
    store.journal.fail(error.what());
    throw;
  }
  store.journal.begin()->patches.push_back({id, place, format::checksum(contents)});
  log::info("healing slot {} of container {}", raw(id.slot()), raw(id.container()));
}

bool discard_some(Store& store) {
  if (store.journal.failure()) return false;
  ++store.space_on_its_way;
  const absl::Cleanup arrived = [&store] { --store.space_on_its_way; };
  const std::optional<Extent> extent = store.space.begin_discard();
  if (!extent || extent->blocks == 0) return extent.has_value();
  store.devices.at(extent->device).discard(extent->first * block_bytes, extent->blocks * block_bytes);
  store.space.end_discard(*extent);
  store.freed_blocks += extent->blocks;
  return true;
}

}  // namespace slade
