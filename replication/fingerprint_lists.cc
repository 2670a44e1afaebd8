#include "replication/fingerprint_lists.h"

#include <algorithm>

#include "replication/parts.h"

namespace slade::replication {

// An id always means the same contents, so even the list of a forward's container will do.
std::optional<Fingerprint> FingerprintLists::find(BlockId id) {
  if (id.is_hole()) return std::nullopt;
  try {
    if (const std::optional<Fingerprint> own = find_in_own_list(id)) return own;
    return find_in_own_list(resolver_.resolve_blocking(id).id);
  } catch (const Error& error) {
    if (!error.is(Cause::damage)) throw;
    return std::nullopt;
  }
}

std::optional<Fingerprint> FingerprintLists::find_in_own_list(BlockId id) {
  auto known = std::ranges::find_if(lists_, [&](const auto& list) { return list.first == id.container(); });
  if (known == lists_.end()) {
    if (lists_.size() == list_memory_bytes / (container_slots * sizeof(Fingerprint))) lists_.pop_back();
    lists_.emplace_front(id.container(), containers_.fingerprints(id.container()));
    known = lists_.begin();
  }
  const std::vector<Fingerprint>& list = known->second;
  if (raw(id.slot()) >= list.size() || list[raw(id.slot())] == Fingerprint{}) return std::nullopt;
  return list[raw(id.slot())];
}

}  // namespace slade::replication
