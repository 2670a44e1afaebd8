#include "core/read/healer.h"

#include "core/base/log.h"

namespace slade {

Task<> Healer::mark_damaged(std::span<const BlockId> ids) {
  if (failure_.has_failed()) co_return;
  {
    const Journal::Entry entry = journal_.begin();
    for (const BlockId id : ids) entry->judge({id, true});
  }
  try {
    co_await journal_.commit();
  } catch (const Error&) {
    // A read-only pool deduplicates nothing, and the next run will find the damage again.
  }
}

void Healer::clear_mark(BlockId id) {
  if (!failure_.has_failed()) journal_.begin()->judge({id, false});
}

Task<> Healer::heal(BlockId id, std::span<std::byte> contents) {
  const std::span<const BlockId> one(&id, 1);
  co_await heal(one, contents);
}

Task<> Healer::heal(std::span<const BlockId> ids, std::span<std::byte> contents) {
  static constexpr std::array<Placement, 2> anywhere{{{format::Tier::capacity}, {format::Tier::fast}}};
  failure_.require_writable();
  if (space_.find_shortage()) throw Error(ENOSPC, "the file system is too full to heal a damaged block");
  Reservation place = co_await space_.write_anew(contents, anywhere, BlockSpace::Data::needed);
  if (!place)
    throw Error(ENOSPC, "the pool is too full to heal a damaged block; free some space, or add a device");
  for (std::size_t i = 0; i < ids.size(); ++i) {
    const std::uint64_t checksum = format::checksum(contents.subspan(i * block_bytes, block_bytes));
    journal_.begin()->patch({ids[i], place.hand_over_block(), checksum});
  }
  log::debug("healing slot {} of container {}{}", raw(ids.front().slot()), raw(ids.front().container()),
             ids.size() > 1 ? fmt::format(", and {} more", ids.size() - 1) : "");
}

}  // namespace slade
