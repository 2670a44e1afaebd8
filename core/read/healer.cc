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
  static constexpr std::array<Placement, 2> anywhere{{{format::Tier::capacity}, {format::Tier::fast}}};
  failure_.require_writable();
  if (space_.find_shortage()) throw Error(ENOSPC, "the file system is too full to heal a damaged block");
  Reservation place = co_await space_.write_anew(contents, anywhere, BlockSpace::Data::needed);
  if (!place) throw Error(ENOSPC, "the pool is too full to heal a damaged block");
  journal_.begin()->patch({id, place.hand_over_block(), format::checksum(contents)});
  log::info("healing slot {} of container {}", raw(id.slot()), raw(id.container()));
}

}  // namespace slade
